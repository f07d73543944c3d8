"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

import io
import math
import zipfile

import numpy as np
from numpy.lib import format as npy

from jaxdelay.errors import InputError
from jaxdelay.io import limits
from jaxdelay.io.formats.variables import from_variables
from jaxdelay.io.source import Source
from jaxdelay.network.matrices import Matrix
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_square


def read(source: Source) -> RawGraph:
    try:
        if not source.data.startswith(b"PK"):
            return from_variables({"weight": _array(source.data)}, source.rules, first=0)
        return from_variables(_archive(source.data), source.rules, first=0)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # NumPy, SciPy and zipfile each have their own ways to meet damage
        raise InputError("the archive or array is cut off, damaged or not NumPy's; save it again") from error


def _array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never opened; use a numeric dtype, or SciPy's save_npz")
    if len(shape) == 2:
        check_dense(min(shape))
    if math.prod(shape) * dtype.itemsize > len(data):
        raise InputError("the file is cut off; fetch or save it again")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _archive(data: bytes) -> dict[str, Matrix]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise InputError("this is an office document or a workbook of another kind; save it as .xlsx or CSV")
        if not members:
            raise InputError("this is a zip archive; unpack it and give the network's file")
        limits.check_bytes(sum(member.file_size for member in members))
        # Reading no more than the declared size keeps a false declaration harmless.
        arrays = {}
        for member in members:
            content = archive.open(member).read(member.file_size)
            arrays[member.filename.removesuffix(".npy")] = _array(content)
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays
    from scipy.sparse import load_npz

    check_square(arrays["shape"].tolist())
    return {"matrix": load_npz(io.BytesIO(data))}
