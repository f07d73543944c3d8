"""Where JAX computes, and in which precision."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeAlias

from jaxdelay.errors import InputError, check_choice
from jaxdelay.memory import host_memory

if TYPE_CHECKING:
    import jax

Device: TypeAlias = "jax.Device"  # pyright: ignore[reportInvalidTypeForm]
DEVICES = ("auto", "cpu", "cuda")
PRECISIONS = ("float64", "float32")


def find_device(device: str = "auto") -> Device:
    """The first JAX device of this kind. "auto" is JAX's own choice: a GPU if there is one."""
    import jax

    check_choice("device", device, DEVICES)
    try:
        return jax.local_devices(backend=None if device == "auto" else device)[0]
    except (RuntimeError, AssertionError) as error:  # JAX asserts if it may use only GPUs, and sees none
        reason = " ".join(str(error).split()) or "no NVIDIA GPU is visible"
        platforms = getattr(jax.config, "jax_platforms", None)
        remedy = "install jaxdelay's cuda or cuda12 extra on a machine with an NVIDIA GPU, or use --device auto"
        if platforms:
            remedy = f"JAX_PLATFORMS is {platforms!r}, so unset that or correct it"
        kind = "" if device == "auto" else f"{device} "
        raise InputError(f"JAX finds no {kind}device here ({reason}); {remedy}") from None


def visible_gpus() -> list[str]:
    """The NVIDIA GPUs as CUDA_VISIBLE_DEVICES names them. JAX is not asked, since it would take their memory."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return [str(number) for number in range(_installed_gpu_count())]
    names = []
    for entry in listed.split(","):
        name = entry.strip()
        if not name or name.startswith("-"):  # CUDA ignores whatever follows an entry that is no device
            break
        names.append(name)
    return names


def _installed_gpu_count() -> int:
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.SubprocessError):
        return 0
    return sum(line.startswith("GPU ") for line in listing.splitlines())


def current_device() -> Device:
    """The device that this thread's new arrays go to."""
    import jax

    chosen = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def has_memory(floats: float) -> bool:
    """Whether the device can hold this many float64 numbers."""
    return 8 * floats <= _bytes_of(current_device())


def check_memory(floats: float, remedy: str) -> None:
    """Refuse work on this many float64 numbers if the device cannot hold them."""
    if not has_memory(floats):
        room = _bytes_of(current_device())
        raise InputError(f"this needs about {_gigabytes(8 * floats)} and the device has {_gigabytes(room)}; {remedy}")


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"


@cache
def _bytes_of(device: Device) -> int:
    statistics = device.memory_stats() or {}  # a CPU has none
    return statistics.get("bytes_limit") or host_memory()


@contextmanager
def computing_on(device: str = "auto", precision: str = "float64") -> Iterator[None]:
    """Set the device and the precision for this thread, and restore them afterwards."""
    import jax

    check_choice("precision", precision, PRECISIONS)
    with jax.default_device(find_device(device)), jax.enable_x64(precision == "float64"):
        yield
