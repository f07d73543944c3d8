"""MATLAB's .mat up to version 7: a matrix, alone or in a struct as SuiteSparse has it, or a MATPOWER case."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.formats import matpower
from jaxdelay.io.formats.variables import from_variables
from jaxdelay.io.source import Source
from jaxdelay.network.matrices import Matrix
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_size

_HEADER_BYTES = 128
_TAG_BYTES = 8  # an element's type and size
_MATRIX = 14
_COMPRESSED = 15
_OBJECT_CLASSES = (3, 16, 17)
_SKIPPED = "skipped the MATLAB objects in the file, such as strings, tables and graphs"
_KINDS = {*range(1, 8), 9, *range(12, 19)}


def read(source: Source) -> RawGraph:
    if source.data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's version 7.3 files are not read; save it again with save(..., '-v7')")
    try:
        variables = _load(source.data, source.notes)
        for name in sorted(variables, key=lambda name: name != "mpc.branch"):  # before any other struct
            case = name.removesuffix("branch")  # such as `mpc.`
            if name.rpartition(".")[2] == "branch" and f"{case}bus" in variables:
                has_dc_lines = np.size(variables.get(f"{case}dcline", ())) > 0
                bus = np.real(variables[f"{case}bus"]).astype(np.float64)
                branch = np.real(variables[name]).astype(np.float64)
                if sum(other.endswith(".branch") for other in variables) > 1:
                    source.notes.append(f"took the case {case.rstrip('.')!r}; to read another, save it alone")
                return matpower.from_case(bus, branch, source.rules, has_dc_lines)
        return from_variables(variables, source.rules, first=1)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy meets damage with many kinds of error
        raise InputError("the file is cut off, damaged or not MATLAB's; fetch or save it again") from error


def _load(data: bytes, notes: list[str]) -> dict[str, Matrix]:
    if data.startswith(b"MATLAB"):
        order = "<" if data[126:128] == b"IM" else ">"
        _check_elements(memoryview(data)[_HEADER_BYTES:], order)
        data = _without_objects(data, order, notes)
    for _, shape, kind in whosmat(io.BytesIO(data)):
        nodes = min(shape) if len(shape) == 2 else 0
        if kind in ("sparse", "logical"):  # SciPy calls a sparse matrix of booleans logical too
            check_size(nodes)
        else:
            check_dense(nodes)
            limits.check_bytes(math.prod(shape))
    with warnings.catch_warnings(action="ignore"):
        loaded = loadmat(io.BytesIO(data))
    variables = {}
    for name, value in loaded.items():
        if not name.startswith("__"):  # SciPy's own entries
            variables.update(_fields(name, value))
    return variables


def _without_objects(data: bytes, order: str, notes: list[str]) -> bytes:
    """The file without its strings, tables, graphs and functions, which only MATLAB can open."""
    kept = [data[:_HEADER_BYTES]]
    position = _HEADER_BYTES
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        end = position + _element_bytes(kind, size)
        element = data[position:end]
        position = end
        # An array's class is the low byte of its flags, which follow its own tag and theirs.
        head = zlib.decompressobj().decompress(element[_TAG_BYTES:], 24) if kind == _COMPRESSED else element
        (flags,) = struct.unpack_from(f"{order}I", head, 2 * _TAG_BYTES)
        if (flags & 0xFF) not in _OBJECT_CLASSES:
            kept.append(element)
        elif _SKIPPED not in notes:
            notes.append(_SKIPPED)
    # The header points to a variable in which the objects keep their data, so that one does not count.
    has_object_store = bool(data[116:124].strip(b"\0 "))
    if notes[-1:] == [_SKIPPED] and len(kept) == 2 and has_object_store:
        raise InputError("it holds only MATLAB objects, such as a graph or a table; save A = adjacency(G, 'weighted')")
    return b"".join(kept)


def _element_bytes(kind: int, size: int) -> int:
    """The length of an element with its tag. All but compressed ones are padded to a multiple of 8."""
    padding = 0 if kind == _COMPRESSED else -size % 8
    return _TAG_BYTES + size + padding


def _fields(name: str, value: Matrix) -> Iterator[tuple[str, Matrix]]:
    """A variable, or each field of a struct under a name such as `Problem.A`."""
    limits.check_depth(name.count("."))
    if isinstance(value, MatlabOpaque | MatlabFunction) or not hasattr(value, "dtype"):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _check_elements(data: memoryview, order: str, depth: int = 0) -> int:
    """Walk the tagged elements and return their unpacked size. SciPy trusts the tags, and crashes on a wrong one."""
    limits.check_depth(depth)
    position = 0
    total = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # a small element, whose data is in its tag
            kind &= 0xFFFF
            size = 0
        start = position + _TAG_BYTES
        content = data[start : start + size]
        if len(content) < size or kind not in _KINDS:
            raise InputError("the file is cut off or damaged; fetch or save it again")
        position += _element_bytes(kind, size)
        if kind == _COMPRESSED:
            content = memoryview(zlib.decompressobj().decompress(content, limits.BYTE_LIMIT + 1))
            limits.check_bytes(total + len(content))
        if kind in (_MATRIX, _COMPRESSED):
            size = _check_elements(content, order, depth + 1)
        total += _TAG_BYTES + size
    return total
