"""The folder in which JAX keeps compiled code between runs: private, bounded, and rid of damaged entries."""

import glob
import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

MOST_BYTES = 500 * 10**6
_QUICK_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def keep_compiled_code() -> None:
    """Let later processes reuse what this one compiles. It changes global settings, so only programs call it."""
    import jax

    folder = _usable_folder()
    # None is set too, since it overrules JAX's own variable.
    jax.config.update("jax_compilation_cache_dir", str(folder) if folder else None)
    if folder:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _trim(folder)
        _drop_what_cannot_be_read(folder)


@contextmanager
def compiling_quickly() -> Iterator[None]:
    """Compile with the least effort, for work on a CPU that takes far less time than tuning its code would.

    XLA reads its flags once, so call it before JAX has started a device.
    """
    import jax

    if not jax.__version__.startswith("0.10."):  # later releases drop the older, quicker code generator
        yield
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_cpu_" not in flags:  # the user's own choices stand
        os.environ["XLA_FLAGS"] = f"{flags} {_QUICK_FLAGS}".strip()
    option = "jax_disable_most_optimizations"
    before = jax.config.values[option]
    jax.config.update(option, True)
    try:
        yield
    finally:
        jax.config.update(option, before)


def _folder_name() -> str:
    """Where the environment wants the cache. An empty name turns it off."""
    from platformdirs import user_cache_path

    own = os.environ.get("JAXDELAY_CACHE")
    if own is not None:
        return own
    shared = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if shared is None:
        return str(user_cache_path("jaxdelay"))
    # JAX's folder may serve other programs too, whose entries are not ours to trim.
    return f"{shared}/jaxdelay" if shared else ""


def _usable_folder() -> Path | None:
    named = _folder_name()
    if not named or "://" in named:
        return None
    folder = Path(os.path.realpath(os.path.expanduser(named)))  # noqa: PTH111 (never raises)
    try:
        exposed = _open_to_others(folder)
        if not exposed:
            # One at a time, since mkdir would give the parents the default mode.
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
        status = part.stat()
        is_above = part != folder
        # In a sticky folder no one can move another's entries, and a group of the user's own number is the user.
        is_sticky = is_above and status.st_mode & stat.S_ISVTX
        is_own_group = is_above and status.st_gid == os.geteuid()
        write_bits = stat.S_IWOTH if is_own_group else stat.S_IWOTH | stat.S_IWGRP
        others_can_write = status.st_mode & write_bits and not is_sticky
        if status.st_uid not in trusted or others_can_write:
            return part
    return None


def _trim(folder: Path) -> None:
    """Keep the entries used last. JAX's own bound needs file locks, and fails on entries written without it."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):
            entries.append((path, path.stat()))
    entries.sort(key=lambda entry: _last_use(entry[1]), reverse=True)
    room = MOST_BYTES
    for path, status in entries:
        room -= status.st_size
        is_untrusted = os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & stat.S_IWOTH)
        if room < 0 or is_untrusted:
            with suppress(OSError):
                path.unlink()


def _last_use(status: os.stat_result) -> float:
    return max(status.st_atime, status.st_mtime)


def _drop_what_cannot_be_read(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles afresh, but stores the result only if the entry is gone by then."""
    show = warnings.showwarning

    def heal(message: Warning | str, *args: Any, **keywords: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        if not unreadable:
            show(message, *args, **keywords)
            return
        for path in folder.glob(f"{glob.escape(unreadable[1])}-*-cache"):
            with suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = heal
