"""The inverses that a search starts from. On a CPU LAPACK takes them at the true size, and nothing compiles for it."""

from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dgemm, dsyrk  # pyright: ignore[reportAttributeAccessIssue]
from scipy.linalg.lapack import dpotrf, dtrtri  # pyright: ignore[reportAttributeAccessIssue]

from jaxdelay.design.problem.links import Floats
from jaxdelay.devices import current_device, has_memory
from jaxdelay.measure.padding import padded
from jaxdelay.measure.poles import NO_DELAY, Term
from jaxdelay.solvers.discrete.space import Inverses, Space

_AMPLE_MATRICES = 48  # twice what a search holds at its peak


def prepared(space: Space, applied: Floats) -> Space:
    """The space for one engine. An accelerator inverts for itself, so there it stays as it is.

    So it does where memory is short: the host's inverses save a third of the time, and take half as much memory again.
    """
    on_host = current_device().platform == "cpu" and has_memory(_AMPLE_MATRICES * len(space.L) ** 2)
    return replace(space, L=inverses_on_host(space, applied)) if on_host else space


def inverses_on_host(space: Space, applied: Floats) -> Inverses:
    """What `engine.invert` gives for the space's network with `applied` added."""
    n, size, terms = int(space.node_count), len(space.L), space.terms()
    L, Lo = np.asarray(space.L)[:n, :n], None if space.Lo is None else np.asarray(space.Lo)[:n, :n]
    if len(changed := (applied != 0).ravel().nonzero()[0]):
        adjacency, (i, j) = -L, space.grid.ends(changed)
        np.add.at(adjacency, (np.r_[i, j], np.r_[j, i]), np.tile(applied.ravel()[changed], 2))
        L = _laplacian(adjacency)
    resolvents = [_resolvent(L, term) for term in terms]
    if space.has_skeleton:
        resolvents.append(_resolvent(_laplacian((L != 0).astype(float)), NO_DELAY))
    counted = resolvents[: space.term_count]
    sandwiches = [_gram(A.T) if Lo is None else dgemm(1.0, A.T, dgemm(1.0, Lo.T, A.T)).T for A in counted]

    def seen(matrix: Floats) -> float:
        return matrix.trace() - matrix.sum() / n if Lo is None else np.sum(Lo * matrix)

    value = sum(term.factor * seen(A) for term, A in zip(terms, counted, strict=False))
    value += space.measure.polynomial(
        space.tau, n - 1 if Lo is None else Lo.trace(), L.trace() if Lo is None else seen(L)
    )
    resolvents, sandwiches = ([padded(A, size, size) for A in part] for part in (resolvents, sandwiches))
    return Inverses(resolvents, sandwiches, np.float64(value))  # pyright: ignore[reportArgumentType]


def _laplacian(adjacency: Floats) -> Floats:
    """Degrees are summed anew, so a heavy link leaves no residue."""
    adjacency.flat[:: len(adjacency) + 1] = 0
    return np.diag(adjacency.sum(axis=1)) - adjacency


def _resolvent(L: Floats, term: Term) -> Floats:
    shifted = term.slope * L
    if term.offset == 0:
        shifted += L.trace() / len(L) ** 2
    else:
        shifted.flat[:: len(L) + 1] += term.offset
    factor, failed = dpotrf(shifted.T, lower=1, overwrite_a=1)
    inverse = np.full_like(factor, np.nan) if failed else dtrtri(factor, lower=1, overwrite_c=1)[0]
    return _gram(inverse)


def _gram(matrix: Floats) -> Floats:
    """XᵀX, by the BLAS that has just run: NumPy has its own, whose threads would fight with these."""
    upper = dsyrk(1.0, matrix, trans=1)
    upper.flat[:: len(upper) + 1] /= 2
    return np.add(upper.T, upper, order="C")
