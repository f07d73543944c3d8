"""The folder in which JAX keeps compiled code between runs: private, bounded, and rid of damaged entries."""

import glob
import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 500 * 10**6
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def keep_compiled_code() -> None:
    """Let later processes reuse what this one compiles. It changes global settings, so only programs call it."""
    import jax

    folder = _usable_folder()
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))  # None overrules JAX's own variable
    if folder:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _trim(folder)
        _drop_what_cannot_be_read(folder)


def _usable_folder() -> Path | None:
    from platformdirs import user_cache_path

    named, shared = os.environ.get("JAXDELAY_CACHE"), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is None:  # JAX's folder may serve other programs too, whose entries are not ours to trim
        named = str(user_cache_path("jaxdelay")) if shared is None else shared and f"{shared}/jaxdelay"
    if not named or "://" in named:
        return None
    folder = Path(os.path.realpath(os.path.expanduser(named)))  # noqa: PTH111 (never raises)
    try:
        if not (exposed := _open_to_others(folder)):
            for part in reversed([folder, *folder.parents]):
                if not part.is_dir():
                    part.mkdir(mode=0o700, exist_ok=True)
            exposed = _open_to_others(folder)
    except OSError:
        return None  # the cache only saves time
    if exposed:
        remedy = "make it yours alone (chmod go-w), or set JAXDELAY_CACHE to a private folder"
        warnings.warn(f"compiled code is not kept, since others can write to {exposed}; {remedy}", stacklevel=3)
    return folder if not exposed and os.access(folder, os.W_OK) else None


def _open_to_others(folder: Path) -> Path | None:
    """The folder, or one above it, through which someone else could plant code that JAX would run."""
    if os.name != "posix":
        return None
    trusted = {os.geteuid(), 0, Path("/").stat().st_uid}
    for part in filter(Path.exists, [folder, *folder.parents]):
        found, above = part.stat(), part != folder
        # In a sticky folder no one can move another's entries, and a group of the user's own number is the user.
        others = stat.S_IWOTH | (0 if above and found.st_gid == os.geteuid() else stat.S_IWGRP)
        if found.st_uid not in trusted or (found.st_mode & others and not (above and found.st_mode & stat.S_ISVTX)):
            return part
    return None


def _trim(folder: Path) -> None:
    """Keep the entries used last. JAX's own bound needs file locks, and fails on entries written without it."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):
            entries.append((path, path.stat()))
    room = MOST_BYTES
    for path, found in sorted(entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        room -= found.st_size
        if room < 0 or (os.name == "posix" and (found.st_uid != os.geteuid() or found.st_mode & stat.S_IWOTH)):
            with suppress(OSError):
                path.unlink()


def _drop_what_cannot_be_read(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles afresh, but stores the result only if the entry is gone by then."""
    show = warnings.showwarning

    def heal(message: Warning | str, *args: object, **keywords: object) -> None:
        if not (found := _UNREADABLE.match(str(message))):
            return show(message, *args, **keywords)  # pyright: ignore[reportArgumentType]
        for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
            with suppress(OSError):
                path.unlink()
        return None

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = heal
