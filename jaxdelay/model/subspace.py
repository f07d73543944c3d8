"""Where disagreement lives. This is the one place that knows the centring and the count of modes."""

import functools
from dataclasses import field
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Bool

from jaxdelay.compute.arrays import namespace
from jaxdelay.compute.pytrees import STATIC, pytree

_Matrix = TypeVar("_Matrix", bound=Array | np.ndarray)


@pytree
class Subspace:
    """The states of the nodes that move, less their average where that drifts. M projects on it.

    Its methods take NumPy's arrays and JAX's alike. They answer in NumPy if the mask and the argument are NumPy's.

    Attributes:
        moving: which nodes have a state. Padding has none, and nor has a node that is the reference.
        drifts: whether the average drifts, as it does in a network with no leader.
    """

    moving: Bool[Array | np.ndarray, " n"]
    drifts: bool = field(default=True, metadata=STATIC)

    @classmethod
    def of(cls, n: int, count: Any = None, leaders: Any = None) -> "Subspace":
        """For n nodes with these gains to the reference, of which the first `count` are real; None stands for all."""
        if count is None and leaders is None:
            return _of_all_nodes(n)
        real = np.arange(n, dtype=np.int32) < (n if count is None else count)
        return cls(real) if leaders is None else cls(real & (leaders != np.inf), drifts=False)

    @property
    def node_count(self) -> Any:
        """How many nodes move."""
        if type(self.moving) is np.ndarray:  # a small design asks a dozen times, and a sum is slow to start
            return np.int32(np.count_nonzero(self.moving))
        return self.moving.sum(dtype=np.int32)

    @property
    def mode_count(self) -> Any:
        """The dimension, Tr M."""
        return self.node_count - np.int32(self.drifts)

    def average(self, dtype: Any) -> Any:
        """The weights u of the drifting average, so that M = diag(moving) - moving uᵀ. Zero if nothing drifts."""
        moving = self.moving.astype(dtype)
        return moving / moving.sum() if self.drifts else 0 * moving

    def grounded(self, laplacian: _Matrix, leaders: Any) -> _Matrix:
        """The L of x' = -L x: with the finite gains on the diagonal, and zeros at the nodes that do not move."""
        if leaders is None:
            return laplacian
        xp = namespace(laplacian, leaders)
        with_gains = laplacian + xp.diag(xp.where(self.moving, leaders, 0))
        return self.centred(with_gains)

    def projector(self, dtype: Any) -> Any:
        """M, as a dense matrix."""
        return self.project(np.eye(len(self.moving), dtype=dtype))

    def project(self, columns: _Matrix) -> _Matrix:
        """M X, for a vector or for an array with a row to each node."""
        xp = namespace(columns, self.moving)
        moving = self.moving.reshape(-1, *[1] * (columns.ndim - 1))
        projected = xp.where(moving, columns, 0)
        if self.drifts:
            mean = projected.sum(axis=0, keepdims=True) / self.node_count.astype(columns.dtype)
            projected = xp.where(moving, projected - mean, 0)
        return projected

    def seen(self, matrix: Any, gram: Any = None) -> Any:
        """Tr[L_o X], for a symmetric X that is zero at the nodes that do not move. By default L_o is M."""
        if gram is not None:
            return (gram * matrix).sum()
        return matrix.trace() - matrix.sum() / self.node_count.astype(matrix.dtype) if self.drifts else matrix.trace()

    def centred(self, matrix: _Matrix) -> _Matrix:
        """M X M: the part of a square matrix that acts on disagreement."""
        return self.project(self.project(matrix).T).T


@functools.lru_cache(maxsize=256)
def _of_all_nodes(n: int) -> Subspace:
    """Shared, since a small design asks for it again and again."""
    moving = np.ones(n, bool)
    moving.flags.writeable = False
    return Subspace(moving)
