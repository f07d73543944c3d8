"""Greedy leaders as a pure function of arrays. It runs under `jit` and `vmap`, and follows the dtype of L."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdelay.compute.arrays import Flag, PerNode, Scalar, as_nodes, eps_of, is_traced, matmul, one_to_a_link
from jaxdelay.compute.backend import put
from jaxdelay.compute.loops import mapped, only_if
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.matrices import resolvent, sandwich
from jaxdelay.evaluate.evaluator import PerBranch, stackwise
from jaxdelay.evaluate.resolvents import AtDelay, Forms, gains_from
from jaxdelay.functions.arguments import closed_forms_for, signals_for
from jaxdelay.model.branches import Branches, at_ends
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay
from jaxdelay.model.measure import NO_DELAY, Term
from jaxdelay.model.parts import TRACES
from jaxdelay.search.greedy import Best
from jaxdelay.search.grids import Cells, Index, as_cells, at
from jaxdelay.search.picks import Picks, as_count
from jaxdelay.search.rule import GOES_ON, Position, Scores
from jaxdelay.search.stepwise.scorer import NEGLIGIBLE


def greedy_leaders(
    L: LaplacianLike,
    tau: ArrayLike,
    k: ArrayLike,
    *,
    gain: ArrayLike = np.inf,
    candidates: ArrayLike | None = None,
    output: ByNode | None = None,
    noise: ByNode | None = None,
) -> Picks:
    """Up to k times, make the follower a leader that lowers ρ_ss most, as `pin` does by the method "greedy".

    It stops when none helps. An unstable network first gets its nodes of highest degree, if their gain is infinite.
    One that this does not mend, or with a part that no leader reaches at the start, gets none.

    Args:
        gain: to the reference, for all candidates or for each. An infinite one makes the node the reference.
        candidates: the positions of the nodes that may lead. By default all, so that `order` then lists nodes.
        output, noise: one of them, as in `rho_ss`. The output is of the errors from the reference.

    Returns:
        The picks, whose `weights` are the candidates' new gains. With no leader at the start, the first entry of
        `history` is of the deviations from the average.

    >>> from jaxdelay import System
    >>> greedy_leaders(System(5, [(0, 1), (1, 2), (2, 3), (3, 4)]), 0.1, 1).order.tolist()
    [2]
    """
    evaluator = closed_forms_for("greedy_leaders", L)
    if evaluator.system.leaders is None:
        evaluator = evaluator.changed(leaders=np.zeros(evaluator.n, evaluator.dtype))
    evaluator = evaluator.seeing(*signals_for(L, evaluator.system, output, noise))
    TRACES.check(evaluator.parts, "greedy_leaders", "leave out one of them, or use pin")
    nodes = as_nodes(np.arange(evaluator.n) if candidates is None else candidates, evaluator.n, "candidates")
    gains = one_to_a_link(gain, len(nodes), "gain", evaluator.dtype)
    if not is_traced(gain) and not np.all(np.asarray(gain) > 0):
        raise InputError(f"the gain of a new leader must be above zero, or inf, not {gain!r}")
    count, length = as_count(k, len(nodes))
    # A choice has no derivative, and the loop must not be asked for one.
    arrays = jax.lax.stop_gradient((evaluator, as_delay(tau, evaluator.dtype), Branches.feeds(nodes, gains)))
    return _picks(*arrays, count, length=length)


class _Known(NamedTuple):
    """As much of `Scores` as the rule `Best` reads."""

    known: Cells
    negligible: Scalar

    def changes(self, amounts: Cells) -> Cells:
        return jnp.where(amounts != 0, self.known, jnp.inf)


class _State(NamedTuple):
    gains: PerNode
    moves: Index
    order: Int[Array, " k+1"]
    history: Float[Array, " k+1"]
    goes_on: Flag


@jax.jit(static_argnames="length")
@stackwise()
def _picks(start: Dense, tau: Scalar, feeds: Branches, k: Index, *, length: int) -> Picks:
    nodes = feeds.ends[:, 1]
    given = jnp.asarray(start.system.leaders)
    has_none = ~jnp.any(given != 0)
    unknown = jnp.full(feeds.size, jnp.inf, start.dtype)
    before, as_first = only_if(has_none, lambda: _with_a_first_leader(start, tau, feeds), (tau, unknown))
    is_infinite = feeds.weights == jnp.inf

    def take_step(state: _State) -> _State:
        evaluator = start.changed(leaders=state.gains)
        is_first = has_none & (state.moves == 0)
        value = jnp.where(is_first, before, only_if(~is_first, lambda: evaluator.value(tau), before))
        is_finite = value < jnp.inf
        may_move = state.moves < k
        falls = only_if(may_move & is_finite & ~is_first, lambda: evaluator.gain(tau, feeds), unknown)
        # A first leader changes what is measured, so it counts as a gain whatever its value.
        changes = jnp.where(is_first, jnp.where(as_first < jnp.inf, -1 / as_first, jnp.inf), -falls)
        negligible = jnp.where(is_finite & ~is_first, value * max(NEGLIGIBLE, eps_of(value)), 0)
        # The fastest modes lie at the nodes of highest degree, and leave with those that become the reference.
        is_unstable = only_if(may_move & ~is_finite, lambda: evaluator.margin() <= tau, np.False_)
        of_hubs = jnp.where(is_unstable & is_infinite, -at_ends(start.of_links().diagonal(), nodes), jnp.inf)
        scores = _Known(as_cells(jnp.where(is_finite, changes, of_hubs)), negligible)

        system = evaluator.system
        is_open = system.admits(feeds.ends) & (at_ends(state.gains, nodes) == 0) & (feeds.weights > 0)
        is_open &= ~is_infinite | (system.subspace.node_count > 1)  # some node must be left to follow
        position = Position.of(feeds._replace(weights=is_open.astype(start.dtype)), None)
        move, _ = Best().choose(position, cast(Scores, scores))
        row = move.indices[0]
        moves = may_move & (move.verdict == GOES_ON)
        gain = jnp.where(moves, at(as_cells(feeds.weights), row), 0)
        return _State(
            gains=put(state.gains, at(as_cells(nodes), row), gain, "add"),
            moves=state.moves + moves.astype("int32"),
            order=state.order.at[state.moves].set(jnp.where(moves, row, -1)),
            history=state.history.at[state.moves].set(value),
            goes_on=moves,
        )

    blank = _State(given, np.int32(0), jnp.full(length + 1, -1, "int32"), jnp.zeros(length + 1, start.dtype), np.True_)
    end = jax.lax.while_loop(lambda state: state.goes_on, take_step, blank)
    is_sound = end.history[end.moves] < jnp.inf
    count = jnp.where(is_sound, end.moves, 0)
    order = jnp.where(is_sound, end.order[:length], -1)
    is_chosen = jnp.zeros(feeds.size, bool).at[order].set(True, mode="drop", wrap_negative_indices=False)
    history = end.history[jnp.minimum(np.arange(length + 1, dtype="int32"), count)]
    return Picks(order, count, jnp.where(is_chosen, feeds.weights, 0), history)


def _with_a_first_leader(led: Dense, tau: Scalar, feeds: Branches) -> tuple[Scalar, PerBranch]:
    """ρ_ss of a network whose gains are all zero: about its average as it is, and then with each feed alone.

    G does not exist yet, so it cannot be updated. With the gain g at node e it is (I - 1eᵀ) G (I - e1ᵀ) + 11ᵀ/g, for
    the G of the drifting network. The other terms have their usual updates.
    """
    system = led.system
    drifting = led.changed(leaders=None)
    if led.output is not None:
        drifting = drifting.seeing(drifting.system.subspace.project(led.output.T).T)
    before = drifting.value(tau)
    measure = led.measure(tau)
    signal = led.signal
    gram = signal.gram()
    L = led.matrix()
    nodes = feeds.ends[:, 1]

    def of_term(term: Term) -> tuple[Scalar, PerBranch, PerBranch]:
        inverse = resolvent(L, term, system.subspace)
        forms = (at_ends(matrix.diagonal(), nodes) for matrix in (inverse, sandwich(inverse, gram)))
        return term.factor * jnp.sum(gram * inverse), *forms

    delayed = jax.tree.map(lambda column: column[1:], measure.stacked_terms())
    traces, resistance, biharmonic = mapped(of_term, delayed)
    no_update = jnp.zeros_like(feeds.weights)
    forms = Forms([no_update, *resistance], [no_update, *biharmonic], signal.across(feeds.ends))
    found = AtDelay(measure, signal, system.branches(), before < jnp.inf)
    falls = gains_from(system, found, forms, feeds, jnp.array(False), error=0.0)

    G = resolvent(L, NO_DELAY, drifting.system.subspace)
    grounded = jnp.sum(gram * G) + gram.sum() * G.diagonal() - 2 * matmul(G, gram.sum(axis=1))
    of_G = NO_DELAY.factor * (at_ends(grounded, nodes) + gram.sum() / feeds.weights)
    return before, jnp.where(falls > -jnp.inf, of_G + traces.sum() + found.polynomial() - falls, jnp.inf)
