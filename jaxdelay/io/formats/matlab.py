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
from jaxdelay.raw_graph import RawGraph, check_size

_HEADER_BYTES, _COMPRESSED = 128, 15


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
        _check_unpacked_size(data)
    for _, shape, kind in whosmat(io.BytesIO(data)):
        check_size(min(shape, default=0) if len(shape) == 2 else 0)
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


def _check_unpacked_size(data: bytes) -> None:
    """Count what the compressed variables unpack to, without keeping it."""
    order, position, total = "<" if data[126:128] == b"IM" else ">", _HEADER_BYTES, 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, position = position + 8, position + 8 + size
        if position > len(data):
            raise InputError("the file is cut off; fetch or save it again")
        unpacker = zlib.decompressobj()
        for offset in range(start, position, 2**14) if kind == _COMPRESSED else ():
            total += len(unpacker.decompress(data[offset : min(offset + 2**14, position)]))
            limits.check_bytes(total)
