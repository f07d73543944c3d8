"""The versions that a result depends on."""

import platform
from functools import cache
from importlib import metadata

import jaxdelay

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "networkx", "optax", "cvxpy", "distributed")


@cache
def installed_versions() -> dict[str, str | None]:
    """The version of each package, or None if it is absent. Nothing is imported to find out."""
    versions: dict[str, str | None] = {"jaxdelay": jaxdelay.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = None
    return versions
