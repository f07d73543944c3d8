"""Choosing the network among the named arrays of a MATLAB or NumPy file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdelay.errors import InputError, suggestion
from jaxdelay.network.matrices import matrix_graph
from jaxdelay.network.raw_graph import RawGraph, check_square

_USUAL_NAMES = ("a", "w", "l", "adj", "adjacency", "laplacian")
_COORDINATE_NAMES = ("xy", "coord", "coords", "coordinates", "pos")


def from_variables(variables: Mapping[str, Any], wanted: str | None, first: int) -> RawGraph:
    """The graph of the matrix called `wanted`, or of the only likely one. Its nodes count from `first`."""
    name = _choose(variables, wanted)
    matrix = variables[name]
    n = check_square(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # compiled code would trust a damaged index
    raw = matrix_graph(matrix, range(first, n + first))
    raw.weight_names = (wanted or name,)
    if wanted is None and len(variables) > 1:
        raw.notes.append(f"took the matrix {name!r}")
    arrays = {_last_part(key): value for key, value in variables.items() if isinstance(value, np.ndarray)}
    numeric = {key: value for key, value in arrays.items() if value.dtype.kind in "iuf"}
    if all(axis in numeric and numeric[axis].size == n for axis in "xy"):
        numeric.setdefault("xy", np.column_stack([numeric["x"].ravel(), numeric["y"].ravel()]))
    for key in _COORDINATE_NAMES:
        if key in numeric and numeric[key].shape in ((n, 2), (n, 3)):
            places = zip(raw.nodes, numeric[key].tolist(), strict=True)
            raw.node_attributes = {node: dict(zip("xyz", place, strict=False)) for node, place in places}
    return raw


def _last_part(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _is_square(value: Any) -> bool:
    return len(value.shape) == 2 and value.shape[0] == value.shape[1] > 1 and value.dtype.kind in "biufc"


def _choose(variables: Mapping[str, Any], wanted: str | None) -> str:
    square = [name for name, value in variables.items() if _is_square(value)]
    if not square:
        shapes = (f"{name!r} ({'×'.join(map(str, value.shape)) or 1})" for name, value in list(variables.items())[:20])
        raise InputError(f"there is no square matrix among its variables: {', '.join(shapes) or 'none'}; save one as A")
    if wanted is None:
        likely = square if len(square) == 1 else [name for name in square if _last_part(name) in _USUAL_NAMES]
    else:
        likely = [wanted] if wanted in square else [name for name in square if _last_part(name) == wanted.lower()]
    if len(likely) != 1:
        cause = (
            "there are several matrices" if wanted is None else f"no matrix is {wanted!r}{suggestion(wanted, square)}"
        )
        raise InputError(f"{cause}; choose with --weight NAME from {', '.join(map(repr, square[:20]))}")
    return likely[0]
