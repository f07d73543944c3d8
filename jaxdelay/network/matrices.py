"""Matrices as raw graphs: NumPy's, SciPy's and JAX's, dense or sparse, and pandas' data frames."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.attributes import NodeColumns
from jaxdelay.network.raw_graph import RawGraph, check_dense, check_size, check_square
from jaxdelay.network.times import as_seconds, is_time
from jaxdelay.network.words import listed

if TYPE_CHECKING:
    from scipy.sparse import coo_array

Matrix = Any  # the libraries that make them share no type


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "loc")


def matrix_graph(matrix: Matrix, nodes: Iterable[Hashable] | None = None) -> RawGraph:
    """The graph of an adjacency or Laplacian matrix. Its nodes count from 0, unless given or named by a frame."""
    entries = _numeric(matrix)
    n = check_square(entries.shape or ())
    if nodes is None:
        nodes = list(matrix.columns) if is_frame(matrix) else range(n)
    labels = nodes.tolist() if isinstance(nodes, np.ndarray) else list(nodes)
    if len(labels) != n or len(set(labels)) != n:
        raise InputError(f"the matrix has {n} rows and {len(set(labels))} different labels; give one to a row")
    if is_frame(matrix) and set(labels) == set(matrix.columns):
        order = matrix.columns.get_indexer(labels)
        entries = np.asarray(entries)[np.ix_(order, order)]
    if isinstance(entries, np.ndarray):
        rows, columns = np.nonzero(entries)
        raw = RawGraph.from_entries(labels, rows, columns, entries[rows, columns])
    else:
        raw = RawGraph.from_entries(labels, entries.row, entries.col, entries.data)
    raw.gaps_are_no_links = is_frame(matrix)  # as a pivot leaves them
    if _holds_times(matrix):  # they keep their unit, so that they are not taken for gains
        raw.weights = [f"{time!r} s" if np.isfinite(time) else time for time in np.asarray(raw.weights).tolist()]
    return raw


def position_graph(positions: Matrix, nodes: Iterable[Hashable] | None = None) -> RawGraph:
    """The nodes at rows of x, y and perhaps z, with no links yet. They count from 0 unless given."""
    points = np.zeros((0, 0))
    with suppress(TypeError, ValueError):
        points = np.array(positions, np.float64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("with --range, give a row of x, y and perhaps z to each node, in shape (n, 2) or (n, 3)")
    check_size(len(points))
    labels = tuple(range(len(points)) if nodes is None else nodes)
    if len(labels) != len(points):
        raise InputError(f"there are {len(points)} positions and {len(labels)} labels; give one to a row")
    columns = dict(zip("xyz", points.T, strict=False))
    return RawGraph(labels, np.zeros((0, 2), np.int64), node_attributes=NodeColumns(columns, labels))


def entries_at(matrix: Matrix, nodes: Sequence[Hashable], ends: NDArray[np.int64]) -> NDArray[np.float64]:
    """What a second matrix holds at these pairs of positions in `nodes`. A frame may have them in another order."""
    entries = _numeric(matrix)
    n = check_square(entries.shape or ())
    rows = np.arange(n)
    columns = list(matrix.columns) if is_frame(matrix) else []
    position = {str(label): k for k, label in enumerate(columns)}
    if position and all(str(node) in position for node in nodes):
        rows = np.array([position[str(node)] for node in nodes])
    elif n != len(nodes):
        raise InputError(f"the latencies have {n} rows and the weights {len(nodes)}; make them alike")
    elif columns and list(range(n)) not in (columns, list(nodes)):
        lost = next(node for node in nodes if str(node) not in position)
        raise InputError(f"the latencies have no row for the node {lost!r}; label them as the network's nodes are")
    if not len(ends):
        return np.zeros(0)
    i, j = rows[ends.T]
    indexable = entries if isinstance(entries, np.ndarray) else entries.tocsr()
    return np.asarray(np.real(indexable[i, j]), np.float64)


def _holds_times(matrix: Matrix) -> bool:
    """Whether a dense matrix holds durations, or text such as `10ms`."""
    if hasattr(matrix, "nse") or hasattr(matrix, "tocoo"):
        return False
    entries = np.asarray(matrix)
    return entries.dtype.kind == "m" or (entries.dtype.kind in "OU" and any(map(is_time, entries.flat)))


def _numeric(matrix: Matrix) -> "NDArray[np.float64] | coo_array":
    if is_frame(matrix):
        return _of_frame(matrix)
    if hasattr(matrix, "nse") or hasattr(matrix, "tocoo"):
        return _sparse(matrix)
    if hasattr(matrix, "shape"):
        check_dense(check_square(matrix.shape))
    try:
        matrix = np.asarray(np.ma.filled(matrix, 0))
    except ValueError:
        raise InputError("the matrix has rows of different lengths; give a square one") from None
    check_square(matrix.shape)
    if _holds_times(matrix):
        return as_seconds(matrix.ravel()).reshape(matrix.shape)
    if matrix.dtype.kind not in "biufc" and not np.can_cast(matrix.dtype, np.float64):
        raise InputError(f"the matrix holds {matrix.dtype} values; give it a numeric dtype")
    return matrix


def _sparse(matrix: Matrix) -> "coo_array":
    from scipy.sparse import coo_array

    n = check_square(matrix.shape)
    if hasattr(matrix, "nse"):  # JAX's, which pads with indices out of range
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if getattr(matrix, "n_sparse", 0) != 2:
            check_dense(n)
            return _sparse(coo_array(np.asarray(matrix.todense())))
        values = np.asarray(matrix.data)
        places = np.asarray(matrix.indices, np.int64)
        inside = (places < n).all(axis=1)
        values = values if values.dtype.kind in "bc" else values.astype(np.float64)
        matrix = coo_array((values[inside], tuple(places[inside].T)), shape=(n, n))
    # Narrow integers could overflow as the duplicates are added up.
    entries = coo_array(matrix, copy=True, dtype=np.float64 if matrix.dtype.kind in "iu" else None)
    entries.sum_duplicates()
    return entries


def _frame_values(frame: Matrix) -> NDArray[np.float64]:
    if _holds_times(frame):
        values = as_seconds(np.asarray(frame).ravel()).reshape(frame.shape)
        if np.array_equal(np.isnan(values), frame.isna()):
            return values
    else:
        with suppress(TypeError, ValueError):
            return np.column_stack([column.to_numpy(np.float64, na_value=np.nan) for _, column in frame.items()])
    raise InputError("the data frame holds text; give a numeric matrix, or read a table of links with read_network")


def _of_frame(frame: Matrix) -> NDArray[np.float64]:
    """The values, with the rows in the order of the columns."""
    n = check_square(frame.shape)
    check_dense(n)
    rows = list(frame.index)
    columns = list(frame.columns)
    if set(rows) != set(columns):
        # read_csv leaves the header as text.
        rows = list(map(str, rows))
        columns = list(map(str, columns))
    values = _frame_values(frame)
    if set(rows) == set(columns) and len(set(rows)) == n:
        position = {label: k for k, label in enumerate(rows)}
        return values[[position[label] for label in columns]]
    if list(frame.index) == list(range(n)) and np.allclose(values, values.T, equal_nan=True):
        return values  # rows that only count are the columns' if the matrix is symmetric
    raise InputError(
        f"the data frame's rows ({listed(frame.index, 3)}) and columns ({listed(frame.columns, 3)}) name different "
        "things, so it is no adjacency matrix; label both alike, or read a table of links with read_network"
    )
