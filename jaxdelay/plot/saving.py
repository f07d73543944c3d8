"""Figures to files. Nothing heavy loads here, so a bad path is refused at once."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxdelay.errors import InputError
from jaxdelay.io.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "eps")


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that no figure can be written to, before the long work starts."""
    target = Path(path).expanduser()
    if target.suffix[1:].lower() not in FORMATS:
        raise InputError(f"cannot tell a picture format from the name {path}; end it in .png, .svg or .pdf")
    if os.path.isdir(target):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        raise InputError(f"cannot write {path}: it is a folder; give the name of a file")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        cause = "is not writable" if os.access(target.parent, os.F_OK) else "does not exist"
        raise InputError(f"cannot write {path}: its folder {cause}; fix that or write elsewhere")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure whole or not at all, in the format that the name ends in."""
    check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
