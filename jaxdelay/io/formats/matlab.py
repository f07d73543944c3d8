"""MATLAB's .mat up to version 7: a matrix, alone or in a struct as SuiteSparse has it, or a MATPOWER case."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

from scipy.io import loadmat, whosmat

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.formats import matpower
from jaxdelay.io.formats.variables import from_variables
from jaxdelay.io.source import Source
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_size

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_KINDS = {*range(1, 8), 9, *range(12, 19)}


def read(source: Source) -> RawGraph:
    if source.data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's version 7.3 files are not read; save it again with save(..., '-v7')")
    try:
        variables = _load(source.data)
        for name in variables:
            if name.rpartition(".")[2] == "branch" and (bus := name.removesuffix("branch") + "bus") in variables:
                return matpower.from_case(variables[bus].tolist(), variables[name].tolist())
        return from_variables(variables, source.variable, first=1)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy meets damage with many kinds of error
        raise InputError("the file is cut off, damaged or not MATLAB's; fetch or save it again") from error


def _load(data: bytes) -> dict[str, Any]:
    if data.startswith(b"MATLAB"):
        _check_elements(memoryview(data)[_HEADER_BYTES:], "<" if data[126:128] == b"IM" else ">")
    for _, shape, kind in whosmat(io.BytesIO(data)):
        (check_size if kind in ("sparse", "logical") else check_dense)(min(shape) if len(shape) == 2 else 0)
        limits.check_bytes(0 if kind in ("sparse", "logical") else math.prod(shape))
    with warnings.catch_warnings(action="ignore"):
        loaded = loadmat(io.BytesIO(data))
    return dict(entry for name, value in loaded.items() if not name.startswith("__") for entry in _fields(name, value))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A variable, or each field of a struct under a name such as `Problem.A`."""
    limits.check_depth(name.count("."))
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _check_elements(data: memoryview, order: str, depth: int = 0) -> int:
    """Walk the tagged elements and return their unpacked size. SciPy trusts the tags, and crashes on a wrong one."""
    limits.check_depth(depth)
    position = total = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # a small element, whose data is in its tag
            kind, size = kind & 0xFFFF, 0
        content = data[position + 8 : position + 8 + size]
        if len(content) < size or kind not in _KINDS:
            raise InputError("the file is cut off or damaged; fetch or save it again")
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind == _COMPRESSED:
            content = memoryview(zlib.decompressobj().decompress(content, limits.BYTE_LIMIT + 1))
            limits.check_bytes(total + len(content))
        total += 8 + (_check_elements(content, order, depth + 1) if kind in (_MATRIX, _COMPRESSED) else size)
    return total
