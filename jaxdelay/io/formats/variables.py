"""Choosing the network among the named arrays of a MATLAB or NumPy file."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.matrices import Matrix, entries_at, matrix_graph, position_graph
from jaxdelay.network.raw_graph import RawGraph, check_size, check_square
from jaxdelay.network.rules import Rules

_USUAL_NAMES = ("a", "w", "l", "adj", "adjacency", "laplacian")
_EDGE_WEIGHTS = ("weight", "weights", "edge_weight", "edge_attr")
_COORDINATE_NAMES = ("xy", "coord", "coords", "coordinates", "pos", "xyz", "positions")


def from_variables(variables: Mapping[str, Matrix], rules: Rules, first: int) -> RawGraph:
    """The graph of the matrix that the rules name, or of the only likely one. Its nodes count from `first`."""
    positions = _positions(variables) if rules.range else None
    if positions is not None:
        return position_graph(positions, range(first, len(positions) + first))
    raw = _of_edge_index({_last_part(name): value for name, value in variables.items()})
    if raw:
        return raw
    wanted = rules.weight
    latency_name = rules.latency_column[0] if rules.latency_column else None
    latencies = _find(variables, latency_name) if latency_name else None
    # The latencies are the weights too only if the user says so, or if there is no other matrix.
    others = {name: value for name, value in variables.items() if name != latencies}
    has_another = any(map(_is_square, others.values()))
    name = _choose(others if wanted is None and has_another else variables, wanted)
    matrix = _checked(variables[name])
    n = matrix.shape[0]
    raw = matrix_graph(matrix, range(first, n + first))
    raw.weight_names = (wanted or name, _last_part(name), "weight")
    raw.gaps_are_no_links = True
    if latency_name and latencies not in (None, name):
        raw.link_attributes = {latency_name: entries_at(_checked(variables[latencies]), raw.nodes, raw.ends)}
    if wanted is None and len(variables) > 1:
        raw.notes.append(f"took the matrix {name!r}")
    for places in _coordinates(variables):
        if len(places) == n:
            raw.node_attributes = position_graph(places, raw.nodes).node_attributes
    return raw


def _positions(variables: Mapping[str, Matrix]) -> Matrix | None:
    """The rows of x, y and perhaps z in a file that holds no links."""
    arrays = {_last_part(name): value for name, value in variables.items()}
    arrays = {"pos": next(iter(arrays.values()))} if len(arrays) == 1 else arrays  # whatever its name
    has_matrix = any(_is_square(value) for name, value in arrays.items() if name not in _COORDINATE_NAMES)
    return None if has_matrix or "edge_index" in arrays else next(_coordinates(arrays), None)


def _coordinates(variables: Mapping[str, Matrix]) -> Iterator[Matrix]:
    """The rows of x, y and perhaps z in the variables that have a usual name for them."""
    arrays = {_last_part(name): value for name, value in variables.items() if isinstance(value, np.ndarray)}
    numeric = {name: value for name, value in arrays.items() if value.dtype.kind in "iuf"}
    axes = [numeric[axis].ravel() for axis in "xyz" if axis in numeric]
    if numeric.keys() >= {"x", "y"} and len(set(map(len, axes))) == 1:
        yield np.column_stack(axes)
    yield from (numeric[key] for key in _COORDINATE_NAMES if key in numeric and numeric[key].shape[1:] in ((2,), (3,)))


def _find(variables: Mapping[str, Matrix], wanted: str) -> str | None:
    """The first variable, or field of a struct, with this name in any case."""
    return next((name for name in variables if wanted.lower() in (name.lower(), _last_part(name))), None)


def _checked(matrix: Matrix) -> Matrix:
    check_square(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # compiled code would trust a damaged index
    return matrix


def _of_edge_index(arrays: Mapping[str, Matrix]) -> RawGraph | None:
    """PyTorch Geometric's two rows of ends, or their transpose, with any arrays that have one value to a link."""
    index = arrays.get("edge_index", next(iter(arrays.values())) if len(arrays) == 1 else None)
    if not isinstance(index, np.ndarray) or index.dtype.kind not in "iu" or index.ndim != 2 or 2 not in index.shape:
        return None
    could_be_a_matrix = "edge_index" not in arrays and index.shape == (2, 2)
    has_a_matrix = any(_is_square(array) for array in arrays.values() if array is not index)
    if not index.size or could_be_a_matrix or has_a_matrix:
        return None
    nodes, ends = np.unique(index.T if len(index) == 2 else index, return_inverse=True)
    check_size(len(nodes))
    raw = RawGraph(nodes.tolist(), ends.reshape(-1, 2), weight_names=_EDGE_WEIGHTS, directed=None)
    fitting = (name for name, one in arrays.items() if one.shape in ((len(raw.ends),), (len(raw.ends), 1)))
    raw.link_attributes = {name: arrays[name].ravel().tolist() for name in fitting if arrays[name] is not index}
    raw.notes.append("read the array as the two ends of each link")
    return raw


def _last_part(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _is_square(value: Matrix) -> bool:
    return len(value.shape) == 2 and value.shape[0] == value.shape[1] > 1 and value.dtype.kind in "biufc"


def _choose(variables: Mapping[str, Matrix], wanted: str | None) -> str:
    square = [name for name, value in variables.items() if _is_square(value)]
    if not square:
        shapes = (f"{name!r} ({'×'.join(map(str, value.shape)) or 1})" for name, value in list(variables.items())[:20])
        fault = f"there is no square matrix among its variables: {', '.join(shapes) or 'none'}"
        raise InputError(f"{fault}; save one as A, or give --range R if these are positions")
    if wanted is None:
        likely = square if len(square) == 1 else [name for name in square if _last_part(name) in _USUAL_NAMES]
    else:
        likely = [wanted] if wanted in square else [name for name in square if _last_part(name) == wanted.lower()]
    if len(likely) != 1:
        cause = f"no matrix is {wanted!r}{suggestion(wanted, square)}" if wanted else "there are several matrices"
        raise InputError(f"{cause}; choose with --weight NAME from {', '.join(map(repr, square[:20]))}")
    return likely[0]
