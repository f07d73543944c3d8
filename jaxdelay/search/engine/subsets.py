"""Exact ρ_ss of many subsets of links, in batches of one shape."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdelay.compute.arrays import Square
from jaxdelay.compute.backend import numpy_standing_in, xp
from jaxdelay.compute.loops import repeat
from jaxdelay.compute.renting import RENT
from jaxdelay.evaluate.dense.derivatives import spectral_sum
from jaxdelay.evaluate.dense.spectrum import decompose
from jaxdelay.evaluate.resolvents import leaves_room
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import Rank
from jaxdelay.model.padding import padded
from jaxdelay.search.engine.inverses import Inverses, Matrices, Tracked
from jaxdelay.search.grids import LinkList
from jaxdelay.search.scorer import Subsets

Ranks = Callable[[Subsets], Rank]
_Ends = Int[Array, "k subsets"]
_Amounts = Float[Array, "k subsets"]
_FLOATS_IN_A_BATCH = 2**19
_MOST_LEVERAGE = 3e3
_SLOWER_IN_NUMPY = 3


def updates_serve(links: Branches, size: int, most_resistance: float) -> bool:
    """Whether updates keep enough digits. After a link of weight w across a resistance r, they lose them like (wr)²."""
    return size < 2 or bool(links.weights.max(initial=0) * most_resistance < _MOST_LEVERAGE)


def _floats_by_updates(size: int) -> int:
    """How many one subset holds."""
    return 7 * size**2


def work_by_updates(count: int, _prefixes: int, size: int) -> float:
    """The cost of `values_by_updates`."""
    return count * (100 + _floats_by_updates(size) * (8 + 2 * size))


def values_by_updates(tracked: Tracked, inverses: Inverses, links: Branches) -> Ranks:
    """From the inverses of a feasible network, at a cost that is free of n."""
    score = cache(lambda: partial(_compiled_updates, *jax.device_put((tracked, inverses))))

    def ranks(subsets: Subsets) -> Rank:
        count, size = subsets.shape
        work = _SLOWER_IN_NUMPY * work_by_updates(count, 0, size)
        is_one_batch = count * _floats_by_updates(size) <= _FLOATS_IN_A_BATCH
        if not (is_one_batch and RENT.allows(work, inverses.resolvents[0].size)):
            return _in_batches(score(), links, _floats_by_updates, subsets)
        with numpy_standing_in():
            RENT.charge(work)
            columns = (*links.ends.T, links.weights)
            return Rank.of(np.asarray(_updated_values(tracked, inverses, *(column[subsets.T] for column in columns))))

    return ranks


def values_by_decomposition(tracked: Tracked, matrices: Matrices, links: Branches) -> Ranks:
    """By one decomposition each, which needs no stable network to start from."""
    score = partial(_decomposed_values, *jax.device_put((tracked, matrices)))
    return partial(_in_batches, score, links, lambda _: 4 * matrices.n**2)


def _in_batches(
    score: Callable[..., Array], links: Branches, floats_each: Callable[[int], int], subsets: Subsets
) -> Rank:
    # Subsets are padded to a few sizes, which then share their compiled code.
    size = next((size for size in (3, 5, 8, 12) if size >= subsets.shape[1]), subsets.shape[1])
    batch = max(1, _FLOATS_IN_A_BATCH // floats_each(size))
    columns = (*links.ends.T.astype("int32"), links.weights)
    values = []
    for first in range(0, len(subsets), batch):
        members = subsets[first : first + batch].T
        found = score(*(padded(column[members], size, batch) for column in columns))
        values.append(np.asarray(found)[: members.shape[1]])
    return Rank.of(np.concatenate(values))


def _updated_values(tracked: Tracked, inverses: Inverses, i: _Ends, j: _Ends, amounts: _Amounts) -> Array:
    """The engine's updates, run on the small matrices of mutual forms within each subset."""
    terms = tracked.term_count
    factors = tracked.measure.stacked_terms().factor

    def mutual(matrices: list[Square]) -> Float[Array, "p k k subsets"]:
        def entries(X: Square, rows: _Ends, columns: _Ends) -> Array:
            return X[rows[:, None], columns[None]]

        return xp.stack([entries(X, i, i) - entries(X, i, j) - entries(X, j, i) + entries(X, j, j) for X in matrices])

    def apply(state: tuple) -> tuple:
        link, A, B, change = state
        couplings = xp.stack(tracked.couplings(amounts[link]))
        slack = 1 + couplings * A[:, link, link]
        allowed = leaves_room(slack[0], slack[tracked.margin_guard])
        if tracked.least_tree_ratio is not None:
            allowed &= slack[tracked.bridge_guard] > tracked.least_tree_ratio
        alpha = couplings / slack
        fall = alpha[:terms] * B[:, link, link]
        u = A[:, link]
        scaled = alpha[:, None] * u
        half = scaled[:terms, :, None] * (B[:, link] - fall[:, None] * u[:terms] / 2)[:, None]
        change = xp.where(allowed & (change < xp.inf), change - xp.sum(factors[:, None] * fall, axis=0), xp.inf)
        return link + 1, A - scaled[:, :, None] * u[:, None], B - half - half.swapaxes(1, 2), change

    Lo = inverses.Lo
    seen = 2 if Lo is None else Lo[i, i] + Lo[j, j] - 2 * Lo[i, j]
    linear = tracked.measure.polynomial(0, xp.sum(amounts * seen, axis=0))
    start = np.int32(0), mutual(inverses.resolvents), mutual(inverses.sandwiches), linear
    *_, change = repeat(len(amounts), apply, start)
    return inverses.value + change


_compiled_updates = jax.jit(_updated_values)


@jax.jit
def _decomposed_values(tracked: Tracked, matrices: Matrices, i: _Ends, j: _Ends, amounts: _Amounts) -> Array:
    def value(i: Array, j: Array, amounts: Array) -> Array:
        L = matrices.changed(LinkList(i, j), amounts).L
        spectrum = decompose(L, matrices.subspace)
        largest = spectrum.values[-1]
        is_feasible = spectrum.is_resolved() & tracked.measure.is_stable(largest)
        if tracked.ceiling is not None:
            is_feasible &= largest < tracked.ceiling
        measure = tracked.measure
        return jnp.where(is_feasible, spectral_sum(measure, 0, spectrum, L, measure.delay, matrices.Lo), jnp.inf)

    return jax.vmap(value, in_axes=1)(i, j, amounts)
