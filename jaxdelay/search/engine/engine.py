"""The update engine: what changing any link would do, kept current as links change.

Removing a link is adding a negative weight, so growing, sparsifying, rewiring and exchanging all run on it. For
each term of the measure it keeps the resolvent A, the sandwich A L_o A, and their quadratic forms on every
candidate. A move updates the forms at once, in O(candidates). Its updates to the matrices wait in a block and are
folded in by one matrix product.

In the loop, a rule picks each move and the engine applies it. It is compiled, or NumPy stands in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int

from jaxdelay.compute.arrays import Flag, Floats, Indices, Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import einsum, materialised, on_host, put, xp
from jaxdelay.compute.loops import bisect, in_any_of_the_batch, loop, select
from jaxdelay.compute.renting import RENT
from jaxdelay.evaluate.resolvents import Forms, leaves_room
from jaxdelay.model.branches import Branches, Limits
from jaxdelay.search.engine.inverses import Inverses, Matrices, Tracked, invert
from jaxdelay.search.grids import Cells, Grid, Index, Number, at, row_of, with_row
from jaxdelay.search.rule import GOES_ON, Position, Rule
from jaxdelay.search.scorer import Leg

_NEGLIGIBLE = 1e-13
_MOVES_BETWEEN_BUILDS = 4096
_PASSES_IN_A_BISECTION = 20
_SHARE_OF_STABILITY_WEIGHT = 0.999


def work_of_a_pass(cells: int) -> float:
    """About the nanoseconds that NumPy takes to score so many candidates, and to make a move."""
    return 1e5 + 20 * cells


class Engine(NamedTuple):
    """The state of the updates. `resolvents` and `resistance` follow the tracked couplings, and the rest the terms.

    A sandwich is H + Hᵀ for its entry H of `halves`, which halves the work of folding. The waiting updates are
    A -= α u uᵀ and H -= α u vᵀ, for the first `waiting` rows of the block. `rounding` sums how far the moves have
    amplified errors; at 1 the engine must be built anew. `value` is the measure as it was when built.
    """

    resolvents: list[Square]
    halves: list[Square]
    resistance: list[Cells]
    biharmonic: list[Cells]
    seen: Cells
    alpha: Float[Array, "couplings block"]
    u: Float[Array, "couplings block n"]
    v: Float[Array, "terms block n"]
    waiting: Index
    rounding: Scalar
    value: Scalar

    @classmethod
    def of(cls, inverses: Inverses, grid: Grid) -> "Engine":
        """With no update made yet."""
        resolvents, sandwiches, Lo, value = inverses
        n = len(resolvents[0])
        dtype = value.dtype
        block = 16 if n <= 256 else 32 if n < 500 else 64
        return cls(
            list(resolvents),
            halves=[matrix / 2 for matrix in sandwiches],
            resistance=[grid.across(matrix) for matrix in resolvents],
            biharmonic=[grid.across(matrix) for matrix in sandwiches],
            seen=xp.array(2, dtype) if Lo is None else grid.across(Lo),
            alpha=xp.zeros((len(resolvents), block), dtype),
            u=xp.zeros((len(resolvents), block, n), dtype),
            v=xp.zeros((len(sandwiches), block, n), dtype),
            waiting=np.int32(0),
            rounding=xp.zeros((), dtype),
            value=value,
        )

    def forms(self) -> Forms:
        """The measure's quadratic forms on every candidate."""
        return Forms(self.resistance[: len(self.biharmonic)], self.biharmonic, self.seen)

    def has_room(self) -> Flag:
        """Whether the block can take a move of two links."""
        return self.waiting + 2 <= self.alpha.shape[1]

    def folded(self) -> "Engine":
        """With the waiting updates folded into the matrices, which empties the block."""
        scaled = materialised((self.alpha[:, :, None] * self.u).swapaxes(1, 2))
        return self._replace(
            resolvents=[A - matmul(scaled[p], self.u[p]) for p, A in enumerate(self.resolvents)],
            halves=[H - matmul(scaled[p], self.v[p]) for p, H in enumerate(self.halves)],
            alpha=xp.zeros_like(self.alpha),
            waiting=xp.zeros_like(self.waiting),
        )


class _Columns(NamedTuple):
    """For one link: u = A b and v = A L_o A b with the waiting updates counted in, and then bᵀ times each."""

    u: Float[Array, "couplings n"]
    v: Float[Array, "terms n"]
    resistance: Float[Array, " couplings"]
    biharmonic: Float[Array, " terms"]


class Updates(NamedTuple):
    """The `Scores` of an engine, and its update by a move."""

    tracked: Tracked
    grid: Grid
    engine: Engine

    @property
    def negligible(self) -> Scalar:
        value = self.engine.value
        return value * max(_NEGLIGIBLE, eps_of(value))

    def changes(self, amounts: Cells) -> Cells:
        tracked = self.tracked
        RENT.charge(work_of_a_pass(amounts.size))
        has_guards = tracked.least_tree_ratio is not None or tracked.ceiling is not None
        couplings = tracked.couplings(amounts) if has_guards else []  # NumPy would compute them even if unused

        def slack(guard: int) -> Cells:
            return 1 + couplings[guard] * self.engine.resistance[guard]

        allowed = amounts != 0
        if tracked.least_tree_ratio is not None:
            allowed &= slack(tracked.bridge_guard) > tracked.least_tree_ratio
        if tracked.ceiling is not None:
            allowed &= leaves_room(slack(0), slack(tracked.margin_guard))
        return xp.where(allowed, self.engine.forms().change(tracked.measure, amounts), xp.inf)

    def swap_changes(self, index: Index, amount: Scalar, amounts: Cells) -> Cells:
        """By Woodbury's identity for two links.

        With opposite signs at most one eigenvalue can cross zero, so the sign of a determinant says whether the pair
        is allowed, even where the first link alone would not be.
        """
        tracked, grid, engine = self
        RENT.charge(work_of_a_pass(amounts.size))
        own = self._columns(index)
        du = grid.at_ends(xp.subtract, own.u)
        dv = grid.at_ends(xp.subtract, own.v)
        terms = tracked.terms()
        rounding = eps_of(own.u) ** 0.5
        allowed = amounts != 0
        # The terms go over one denominator, since division is the slow part.
        numerator = 0
        denominator = 1
        for p, (x, y) in enumerate(zip(tracked.couplings(amount), tracked.couplings(amounts), strict=True)):
            own_slack = 1 + x * own.resistance[p]
            slack = 1 + y * engine.resistance[p]
            determinant = own_slack * slack - (x * du[p]) * (y * du[p])
            guards_bridges = p == tracked.bridge_guard and tracked.least_tree_ratio is not None
            allowed &= determinant > rounding + (tracked.least_tree_ratio if guards_bridges else 0)
            if p < tracked.term_count:
                fall = x * own.biharmonic[p] * slack + y * (engine.biharmonic[p] * own_slack - 2 * x * du[p] * dv[p])
                numerator = numerator * determinant + terms[p].factor * fall * denominator
                denominator = denominator * determinant
        seen = amount * at(engine.seen, index) + amounts * engine.seen
        return xp.where(allowed, tracked.measure.polynomial(0, seen) - numerator / denominator, xp.inf)

    def undo_change(self, index: Index, amount: Scalar) -> Scalar:
        change = self._forms_at(index).change(self.tracked.measure, amount)
        if self.tracked.ceiling is None:
            return change
        return xp.where(amount * self._load(index) < 1 - 1e-9, change, xp.inf)

    def slopes(self) -> Cells:
        RENT.charge(work_of_a_pass(self.engine.resistance[0].size))
        return self.engine.forms().slope(self.tracked.measure)

    def best_weight(self, index: Index, cap: Scalar) -> tuple[Scalar, Scalar]:
        """By bisection on the slope, which rises with the weight."""
        RENT.charge(_PASSES_IN_A_BISECTION * work_of_a_pass(0))
        measure = self.tracked.measure
        forms = self._forms_at(index)

        def is_falling(weight: Array) -> Flag:
            slacks = xp.array(forms.slacks(measure, weight))
            return forms._replace(biharmonic=xp.array(forms.biharmonic) / slacks**2).slope(measure) < 0

        cap = xp.minimum(cap, _SHARE_OF_STABILITY_WEIGHT / abs(self._load(index)))
        _, weight = bisect(is_falling, cap, 100)
        return weight, xp.where(cap < xp.inf, forms.change(measure, weight), xp.inf)

    def drop_order(self, removals: Cells) -> Cells:
        # First-order costs are finite for bridges too, which may go if the new link joins their two sides.
        return xp.where(removals < 0, removals * self.slopes(), xp.inf)

    def applying(self, index: Index, amount: Scalar) -> Engine:
        """The engine with `amount` added to one link. The block must have room."""
        tracked, grid, engine = self
        own = self._columns(index)
        terms = tracked.term_count
        count = len(own.u)
        couplings = xp.array(tracked.couplings(amount))
        slack = 1 + couplings * own.resistance
        alpha = materialised(couplings / slack)
        v = own.v - (alpha[:terms] * own.biharmonic / 2)[:, None] * own.u[:terms]
        # As parts of one array, neither is written to the block while the other still reads it, so XLA makes no copy.
        both = materialised(xp.concatenate([own.u, v]))
        u = both[:count]
        v = both[count:]
        differences = grid.at_ends(xp.subtract, both)
        du = differences[:count]
        dv = differences[count:]
        amplification = (xp.maximum(slack**2, 1 / slack**2)[: count - tracked.has_skeleton]).max()
        return engine._replace(
            resistance=[form - alpha[p] * du[p] ** 2 for p, form in enumerate(engine.resistance)],
            biharmonic=[form - 2 * alpha[p] * du[p] * dv[p] for p, form in enumerate(engine.biharmonic)],
            alpha=with_row(engine.alpha, alpha, engine.waiting, 1),
            u=with_row(engine.u, u, engine.waiting, 1),
            v=with_row(engine.v, v, engine.waiting, 1),
            waiting=engine.waiting + 1,
            rounding=engine.rounding + 1 / _MOVES_BETWEEN_BUILDS + amplification * eps_of(u) ** 0.5,
        )

    def _forms_at(self, index: Index) -> Forms:
        return jax.tree.map(lambda cells: at(cells, index), self.engine.forms())

    def _load(self, index: Index) -> Scalar:
        """One over the weight at which a link uses up all the room in the delay."""
        guard = self.tracked.margin_guard
        return -self.tracked.terms()[guard].slope * at(self.engine.resistance[guard], index)

    def _columns(self, index: Index) -> _Columns:
        engine = self.engine
        terms = self.tracked.term_count
        i, j = materialised(self.grid.ends(index))

        def along(array: Array, axis: int) -> Array:
            return row_of(array, i, axis) - row_of(array, j, axis)

        on_u = engine.alpha * along(engine.u, 2)
        on_v = engine.alpha[:terms] * along(engine.v, 2)
        u = xp.array([along(A, 0) for A in engine.resolvents]) - _combine(on_u, engine.u)
        v = xp.array([along(H, 0) + along(H, 1) for H in engine.halves])
        v = v - _combine(on_v, engine.u[:terms]) - _combine(on_u[:terms], engine.v)
        u, v = materialised((u, v))
        return _Columns(u, v, along(u, 1), along(v, 1))


def _combine(coefficients: Float[Array, "p block"], rows: Float[Array, "p block n"]) -> Float[Array, "p n"]:
    return matmul(coefficients[:, None], rows)[:, 0] if on_host() else einsum("pk,pkn->pn", coefficients, rows)


class Log(NamedTuple):
    """The `moves` so far, by the `indices` of their cells. A move of one link has it twice.

    `history` has the measure at the start and after each move. Its last entry is `stale` if it needs a new engine.
    """

    rule: Rule
    steps_left: Index
    verdict: Index
    moves: Index
    indices: Int[Any, "capacity 2"]
    history: Float[Any, " capacity"]
    stale: Flag

    @classmethod
    def at_start(cls, rule: Rule, steps: Index, capacity: int, dtype: DTypeLike = float) -> "Log":
        """For at most `steps` steps, which must not outnumber its `capacity`."""
        indices = np.zeros((capacity + 1, 2), "int32")
        history = np.zeros(capacity + 2, dtype)
        return cls(rule, np.int32(0) + steps, np.int32(GOES_ON), np.int32(0), indices, history, np.True_)

    def goes_on(self) -> Flag:
        """Whether the engine may take another step."""
        return (self.steps_left > 0) & (self.verdict == GOES_ON) & ~self.stale

    def leg(self, applied: Floats, steps: int, ends_at: Callable[[Indices], Indices]) -> Leg:
        """On the host, for a loop that was allowed so many steps."""
        moves = int(self.moves)
        cells = np.fromiter(dict.fromkeys(self.indices[:moves].ravel().tolist()), np.int64)  # each once, in order
        touched = Branches(ends_at(cells), applied.ravel()[cells])
        spent = steps - int(self.steps_left)
        return Leg(self.rule, touched, self.history[: moves + 1], spent, int(self.verdict), bool(self.stale))


class _State(NamedTuple):
    log: Log
    engine: Engine
    applied: Cells
    left: Limits | None


def advance(position: Position, tracked: Tracked, inverses: Inverses, log: Log) -> tuple[Log, Cells]:
    """Go on from these inverses, which hold what is applied so far, until the search ends or goes stale.

    Under `vmap` all take their steps together and the finished pass, so that no step copies the engine.
    """
    history = with_row(log.history, inverses.value, log.moves)
    log = log._replace(history=history, stale=xp.array(False))

    def goes_on(state: _State) -> Flag:
        if on_host():
            return state.log.goes_on() & (not RENT.is_spent)
        return in_any_of_the_batch(state.log.goes_on())

    def take_block(state: _State) -> _State:
        # A loop that runs once or never: unlike a branch, it updates the matrices in place.
        engine = loop(lambda engine: engine.waiting > 0, Engine.folded, state.engine)
        return loop(
            lambda state: goes_on(state) & state.engine.has_room(),
            lambda state: _take_step(position, tracked, state),
            state._replace(engine=engine),
        )

    start = _State(log, Engine.of(inverses, position.grid), position.applied, position.left)
    end = loop(goes_on, take_block, start)
    return end.log, end.applied


def invert_and_advance(position: Position, tracked: Tracked, matrices: Matrices, log: Log) -> tuple[Log, Cells]:
    """`advance`, from the matrices with nothing applied."""
    return advance(position, tracked, invert(matrices, tracked, position.grid, position.applied), log)


def finish(position: Position, tracked: Tracked, matrices: Matrices, log: Log) -> tuple[Log, Cells]:
    """Take a new search with no limits to its end, with no return to the host."""

    def with_new_engine(state: tuple[Log, Cells]) -> tuple[Log, Cells]:
        return invert_and_advance(position._replace(applied=state[1]), tracked, matrices, state[0])

    return loop(lambda state: state[0].stale, with_new_engine, (log, position.applied))


def _take_step(start: Position, tracked: Tracked, state: _State) -> _State:
    log, engine, applied, left = state
    move, rule = log.rule.choose(start._replace(applied=applied, left=left), Updates(tracked, start.grid, engine))
    active = log.goes_on()
    amounts = xp.where(active & (move.verdict == GOES_ON), move.amounts, 0)
    for index, amount in zip(move.indices, amounts, strict=True):
        engine = Updates(tracked, start.grid, engine).applying(index, amount)
        left = start._replace(left=left).left_after(index, amount)
        applied = _added(applied, index, amount)
    # A step that moves nothing writes past the log's end, where the next move will overwrite it.
    log = Log(
        rule=select(active, rule, log.rule),
        steps_left=log.steps_left - active.astype("int32"),
        verdict=xp.where(active, move.verdict, log.verdict),
        moves=log.moves + (amounts != 0).any().astype("int32"),
        indices=with_row(log.indices, xp.array([move.indices[0], move.indices[-1]]), log.moves),
        history=with_row(log.history, at(log.history, log.moves) + move.change, log.moves + 1),
        stale=xp.where(active, ~(engine.rounding < 1), log.stale),
    )
    return _State(log, engine, applied, left)


def _added(cells: Cells, index: Index, amount: Number) -> Cells:
    """By slices, which XLA updates in place."""
    if on_host():
        return put(cells, divmod(index, cells.shape[1]), at(cells, index) + amount)
    width = np.int32(cells.shape[1])
    cell = jax.lax.div(index, width), jax.lax.rem(index, width)
    total = jax.lax.dynamic_slice(cells, cell, (1, 1), allow_negative_indices=False) + amount
    return jax.lax.dynamic_update_slice(cells, total, cell, allow_negative_indices=False)
