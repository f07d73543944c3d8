"""Where JAX computes, in which precision, and where it keeps compiled code."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxdelay.errors import InputError, check_choice

DEVICES = ("auto", "cpu", "cuda")
PRECISIONS = ("float64", "float32")


def find_device(device: str = "auto") -> Any:
    """The first JAX device of this kind. "auto" is JAX's own choice: a GPU if there is one."""
    import jax

    check_choice("device", device, DEVICES)
    try:
        return jax.local_devices(backend=None if device == "auto" else device)[0]
    except RuntimeError:
        raise InputError(
            f"JAX finds no {device} device here; install jaxdelay's cuda extra on a machine with an NVIDIA GPU, "
            "or use --device auto"
        ) from None


def current_device() -> Any:
    """The device that this thread's new arrays go to."""
    import jax

    return jax.device_put(0).device


def check_memory(floats: float, remedy: str) -> None:
    """Refuse work on this many float64 numbers if the device cannot hold them."""
    import psutil

    room = (current_device().memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().total
    if 8 * floats > room:
        raise InputError(f"this needs about {8 * floats / 1e9:.0f} GB and the device has {room / 1e9:.0f} GB; {remedy}")


@contextmanager
def computing_on(device: str = "auto", precision: str = "float64") -> Iterator[None]:
    """Set the device and the precision for this thread, and restore them afterwards."""
    import jax

    check_choice("precision", precision, PRECISIONS)
    with jax.default_device(find_device(device)), jax.enable_x64(precision == "float64"):
        yield


def keep_compiled_code() -> None:
    """Let later processes reuse what this one compiles. It changes JAX's global settings, so only programs call it.

    The folder is JAXDELAY_CACHE, or else the user's cache folder. An empty JAXDELAY_CACHE turns the cache off.
    """
    import jax
    from platformdirs import user_cache_path

    folder = os.environ.get("JAXDELAY_CACHE", os.environ.get("JAX_COMPILATION_CACHE_DIR", user_cache_path("jaxdelay")))
    if not folder:
        return
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)  # noqa: PTH103
    except OSError:
        return  # the cache only saves time
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
