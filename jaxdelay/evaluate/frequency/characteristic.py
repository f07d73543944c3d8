"""The characteristic matrix Δ(s) = diag(a(s)) + P + diag(k(s)) e^{-sτ} L(s), freed of the drift that all agents share.

P is the Laplacian of the physical layer. A headway h multiplies the diagonal of L by 1 + hs.

Δ(s) 1 vanishes at the drift's poles. So the column of one node, the root, gives way to Δ(s) 1 / σ(s), where σ has
just those zeros. The inverse of that matrix holds each node's response relative to the root, which is all that an
output sees, and the zeros of its determinant, the characteristic roots, decide stability.

With leaders nothing drifts, and no column gives way. A finite gain adds to the diagonal of L, with no latency. A node
that is the reference has its row and column of the identity, as padding has.

Under packet loss it is that of the mean network. This is the one place in the frequency evaluator that knows of
the system's subspace.
"""

from dataclasses import field, replace
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdelay.compute.arrays import Edges, Flag, PerLink, PerNode, Scalar, Square, eps_of, matmul
from jaxdelay.compute.backend import einsum, put, stop_gradient, xp
from jaxdelay.compute.pytrees import STATIC, pytree
from jaxdelay.evaluate.frequency.connectivity import adjacency, invert, is_reached, reachability, scattered_ends
from jaxdelay.evaluate.frequency.drift import NEVER, Drift, are_alike, holding_powers, lowest_powers
from jaxdelay.evaluate.frequency.loop import AtAgents, Loop, Points, Polynomials, by_horner, with_least_lag, with_powers
from jaxdelay.evaluate.frequency.rest import Rest
from jaxdelay.model.agent import Columns
from jaxdelay.model.branches import Branches
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System

Matrices = Complex[Array, "s n n"]


class Resolvent(NamedTuple):
    """What one factorisation at each point s yields."""

    matrix: Matrices
    """Δ with the root's column replaced, of which `inverse` and `log_det` are taken."""
    inverse: Matrices
    log_det: Points
    relative: Matrices
    """Δ⁻¹ with `common` taken off every row."""
    common: Complex[Array, "s n"]
    """The root's row of Δ⁻¹; zero with leaders."""

    def turns(self) -> Float[Array, " s-1"]:
        """About how far the determinant's phase moves from point to point, by the trapezoid rule on Tr[Δ⁻¹ dΔ]."""
        return einsum("sji,sij->s", self.inverse[1:] + self.inverse[:-1], xp.diff(self.matrix, axis=0)).imag / 2


class Hearing(NamedTuple):
    """How each arc's term differs from that between like agents, in units of its listener's controller.

    Attributes:
        of_tail: the factor on what it hears.
        of_drift, apart: the factor on what it makes of a common motion, and what it hears of that on top.
    """

    of_tail: Complex[Array, "s m"] | float
    of_drift: Complex[Array, "s m"] | float
    apart: Complex[Array, "s m"] | float


@pytree
class Characteristic(Loop):
    """A system at one delay, made safe to compute with. Unless it is `valid`, it has no weights.

    Attributes:
        feeds: each moving node's gain to the reference; None without leaders.
        lines: the weights of the physical layer, with each row scaled as its equation is; None without one.
        drive: by how much the scaling has multiplied each node's noise; None for like agents.
        reaches: whether a path leads from the column's node to the row's.
        order: the nodes, followers before those they follow, and so the root last.
        blocks_only: whether the arcs between strongly connected components are left out.
    """

    edges: Edges
    weights: PerLink
    latency: PerLink
    feeds: PerNode | None
    headway: Float[Array, " agents"] | None
    lines: Square | None
    drive: PerNode | None
    subspace: Subspace
    reaches: Bool[Array, "n n"]
    order: Int[Array, " n"]
    directed: bool = field(metadata=STATIC)
    own_latency: bool = field(metadata=STATIC)
    output_derivative: int = field(metadata=STATIC)
    blocks_only: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(cls, system: System, tau: Scalar, spare_weight: Scalar | float = 0.0) -> "Characteristic":
        """`spare_weight` is the most that may yet be added to one link or feed, with the roots within |s| = 1."""
        n = system.n
        subspace = jax.tree.map(xp.asarray, system.subspace)
        edges, weights, latency, agents, valid = _screened(system, tau)
        a, k, headway = agents

        feeds = None
        if system.leaders is not None:
            feeds = xp.where(valid & subspace.moving, system.leaders, 0)
            feeds = feeds * xp.where(valid, system.delivered(None), 0) if system.loses_packets else feeds
            # The reference listens to nobody.
            source_moves, listener_moves = subspace.moving[edges].T
            is_heard = listener_moves if system.directed else source_moves | listener_moves
            weights = xp.where(is_heard, weights, 0)

        magnitudes = adjacency(n, edges, abs(stop_gradient(weights)), system.directed)
        magnitudes = xp.where(subspace.moving[:, None], magnitudes, 0)
        lines = None
        if system.physical is not None:
            line_ends, line_weights, *_ = system.physical.branches()
            lines = adjacency(n, xp.where(valid, line_ends, 0), xp.where(valid, line_weights, 0), directed=False)
            lines = xp.where(subspace.moving[:, None], lines, 0)
        reaches = reachability(magnitudes > 0 if lines is None else (magnitudes > 0) | (lines != 0))
        valid &= is_reached(reaches, subspace.moving, None if system.leaders is None else system.leaders > 0)
        if system.directed:
            # In this order Δ is block triangular, so pivoting cannot mix a platoon's noisy tail into its quiet head.
            order = xp.argsort(xp.where(subspace.moving, -reaches.sum(axis=1), -n - 1))
        else:
            order = xp.arange(n)[::-1]

        coupling = _coupling_sizes(agents, magnitudes.sum(axis=1) + spare_weight, feeds, lines)
        if not system.agent.is_the_papers:
            a = with_least_lag(a, len(k), coupling, subspace.node_count)
        loop = cls.scaled(a, k, tau, coupling, subspace.node_count, valid, system.period)
        valid = loop["valid"]
        unit = loop["frequency_unit"]
        loop["variance_unit"] *= unit ** (2 * system.output_derivative)
        delta = cls(
            **loop,
            edges=edges,
            weights=xp.where(valid, weights, 0),
            latency=latency * unit,
            feeds=None if feeds is None else xp.where(valid, feeds, 0),
            headway=headway * unit if system.agent.has_headway else None,
            lines=None if lines is None else xp.where(valid, lines / a[-1, :, None] * unit ** (1 - len(a)), 0),
            drive=a[-1, 0] / a[-1] if a.shape[1] > 1 else None,
            subspace=subspace,
            reaches=reaches,
            order=order,
            directed=system.directed,
            own_latency=system.own_latency or system.latency is None,
            output_derivative=system.output_derivative,
        )
        return replace(delta, valid=valid & ~delta.rest.has_root) if delta.is_plant else delta

    def for_counting(self) -> "Characteristic":
        """With the same roots, but without a chain's amplification, which would only cost digits."""
        return replace(self, blocks_only=self.directed)

    @property
    def n(self) -> int:
        return len(self.order)

    @property
    def is_plant(self) -> bool:
        """Whether it has unlike agents, a headway or a physical layer."""
        return self.is_unlike or self.headway is not None or self.lines is not None

    @property
    def may_ring(self) -> bool:
        """Whether every node may bring a lightly damped root of its own, even with no delay."""
        return not self.is_first_order and (self.is_unlike or self.lines is not None)

    @property
    def most_panels(self) -> int:
        return (4096 if self.n <= 128 else 16384) if self.may_ring else super().most_panels

    @property
    def moving(self) -> Bool[Array, " n"]:
        """Which nodes have a state."""
        return xp.asarray(self.subspace.moving)

    @property
    def drifts(self) -> bool:
        """Whether there is no leader."""
        return self.subspace.drifts

    @property
    def sees_drift(self) -> bool:
        """Whether a link may feel a motion that both its ends share."""
        return not self.own_latency or self.headway is not None

    @property
    def root(self) -> Int[Array, ""]:
        """Without leaders, a node that reaches every node."""
        return self.order[-1]

    @property
    def together(self) -> Bool[Array, "n n"]:
        """Which pairs of moving nodes reach each other."""
        return self.reaches & self.reaches.T & self.moving[:, None]

    @property
    def has_latency(self) -> Bool[Array, " m"]:
        """Which links are there and have a latency."""
        return (self.weights != 0) & (self.latency > 0)

    @property
    def longest_delay(self) -> Scalar:
        return self.tau + xp.max(xp.where(self.has_latency, self.latency, 0), initial=0)

    def holding_powers(self, ends: Edges, latency: PerLink) -> Int[Array, " m"]:
        """As in `drift.py`, for any links."""
        return holding_powers(self.k, self.headway, ends, (latency > 0) & (not self.own_latency), self.directed)

    @property
    def holders(self) -> Int[Array, " m"]:
        """The `holding_powers` of its own links.

        Roots that are alike move as one whatever their followers do. Those then only fall behind; see `Channel`.
        """
        counts = self.weights != 0
        if self.directed:
            into_a_root = self.reaches[self.root, self.edges[:, 1]]
            counts &= into_a_root | ~self._could_drift_freely
        return xp.where(counts, self.holding_powers(self.edges, self.latency), NEVER)

    @property
    def drift(self) -> Drift:
        """With leaders there is none."""
        if not self.drifts:
            return Drift(xp.array(False), xp.zeros((), "int32"))
        holding = self.holders.min() if self.sees_drift else xp.asarray(NEVER, "int32")
        return Drift((holding == NEVER) & self._could_drift_freely, xp.minimum(lowest_powers(self.a).min(), holding))

    @property
    def rest(self) -> Rest:
        """What is left of it at s = 0."""

        def pairs(links: Bool[Array, " m"]) -> Bool[Array, "n n"]:
            counts = adjacency(self.n, self.edges, links.astype(self.tau.dtype), self.directed)
            return (counts > 0) & self.moving[:, None]

        listens = pairs(self.weights != 0)
        sees_drift = pairs(self.has_latency & (not self.own_latency))
        if self.headway is not None:
            sees_drift |= listens & (self.headway > 0)[:, None]
        power = self.drift.power
        has_spring = self.k[0] != 0
        return Rest(
            springs=listens & has_spring[:, None],
            lines=xp.zeros_like(listens) if self.lines is None else self.lines != 0,
            holders=sees_drift & (lowest_powers(self.k) < power)[:, None],
            is_anchor=self.moving & (lowest_powers(self.a) <= power),
            is_fed=xp.zeros_like(self.moving) if self.feeds is None else has_spring & (self.feeds > 0),
            moving=self.moving,
            drifts=power > 0,
        )

    @property
    def dominance_limit(self) -> Scalar:
        """A delay up to which the network is stable whatever its latencies, or -inf if none is known.

        Take integrators that know their own state afresh, with positive gains. A node of degree d has s + d e^{-sτ}
        on the diagonal. While 2 d τ ≤ 1, that outweighs the rest of its row in all the right half-plane but at 0.
        """
        if self.lines is not None:
            return xp.where(self._lines_outweigh_links, xp.inf, xp.full_like(self.tau, -xp.inf))
        if self.own_latency or not self.is_first_order or self.is_plant:
            return xp.full_like(self.tau, -xp.inf)
        gain = self.k[0, 0]
        gains = gain * (self.weights if self.feeds is None else xp.concatenate([self.weights, self.feeds]))
        degree = abs(gain) * self.degrees.max()
        applies = self.valid & (self.a[0, 0] == 0) & (gains >= 0).all() & (degree > 0)
        return xp.where(applies, 0.5 / degree, -xp.inf)

    @property
    def degrees(self) -> PerNode:
        """The sum of the magnitudes of the weights that each node listens by, with its feed."""
        degrees = adjacency(self.n, self.edges, abs(self.weights), self.directed).sum(axis=1)
        return degrees if self.feeds is None else xp.where(self.moving, degrees + self.feeds, 0)

    @property
    def physical(self) -> Square | None:
        """P, without the nodes that do not move."""
        if self.lines is None:
            return None
        return xp.diag(self.lines.sum(axis=1)) - xp.where(self.moving[None, :], self.lines, 0)

    def lookahead(self, s: Points) -> AtAgents | float:
        """hs, which the headway adds to an agent's own state."""
        return 0.0 if self.headway is None else s[:, None] * self.as_complex(self.headway)[None, :]

    def direction(self, s: Points) -> AtAgents | float:
        """The columns' shares in a motion that all agents share."""
        return 1.0

    def hearing(self, s: Points, tail: Int[Array, " m"], head: Int[Array, " m"]) -> Hearing:
        """In continuous time, all agents have the same states."""
        return Hearing(1.0, 1.0, 0.0)

    def observed(self, s: Points, resolvent: Resolvent) -> Matrices:
        """The responses of what an output looks at, less a motion that all share."""
        return s[:, None, None] * resolvent.relative if self.output_derivative else resolvent.relative

    def whole(self, s: Points, resolvent: Resolvent) -> Matrices:
        """Δ⁻¹ itself."""
        shares = self.direction(s)
        common = resolvent.common[:, None, :]
        return resolvent.relative + (common if isinstance(shares, int | float) else shares[:, :, None] * common)

    def with_common(self, resolvent: Resolvent) -> Complex[Array, "s rows n"]:
        """The relative responses, and below them the root's own where a link may feel that."""
        if not self.sees_drift:
            return resolvent.relative
        return xp.concatenate([resolvent.relative, resolvent.common[:, None]], axis=1)

    def commands(self, s: Points, resolvent: Resolvent) -> Matrices:
        """`complementary` at the price of a product, with all its digits where it is small."""
        feedback, row_sums = self.feedback(s)
        commands = matmul(feedback, resolvent.relative)
        return commands + row_sums[:, :, None] * resolvent.common[:, None, :] if self.sees_drift else commands

    def disagreement(self, matrices: Complex[Array, "s n columns"]) -> Complex[Array, "s n columns"]:
        """M times each matrix, whose rows are zero at the nodes that do not move."""
        if not self.drifts:
            return matrices
        mean = matmul(self.as_complex(self.subspace.average(self.tau.dtype))[None, None], matrices)
        return matrices - self.as_complex(self.moving)[None, :, None] * mean

    def feedback(self, s: Points) -> tuple[Matrices, Complex[Array, "s n"]]:
        """diag(k(s)) e^{-sτ} L(s), and the row sums that it has without leaders."""
        source, listener = scattered_ends(self.n, self.edges)
        # A controller that all share goes on the links, which are fewer than the entries of the matrix.
        controller = self.controller(s)
        shared = xp.ones_like(controller[:, :1]) if self.is_unlike else controller
        # Each link's gain at each point, without its latency and with it.
        exponent = -self.as_complex(self.latency)[:, None] * s[None, :]
        fresh = self.as_complex(self.weights)[:, None] * shared.T
        late = fresh * xp.exp(exponent)

        # One scatter serves all the sums, since each takes long to compile.
        # The last is fresh - late, without the cancellation near s = 0.
        amounts = late[:, None] if self.own_latency else xp.stack([late, fresh, -fresh * xp.expm1(exponent)], axis=1)
        by_pair = put(xp.zeros((self.n, self.n, *amounts.shape[1:]), s.dtype), (listener, source), amounts, "add")
        by_pair = xp.transpose(by_pair, (2, 3, 0, 1))
        if not self.directed:
            by_pair = by_pair + by_pair.mT
        at_listeners = by_pair.sum(axis=3)
        diagonal = at_listeners[0 if self.own_latency else 1]
        row_sums = xp.zeros_like(diagonal) if self.own_latency else at_listeners[2]
        if self.feeds is not None:
            diagonal = diagonal + shared * self.as_complex(self.feeds)[None, :]
        if self.headway is not None:
            ahead = diagonal * self.lookahead(s)
            diagonal = diagonal + ahead
            row_sums = row_sums + ahead

        off_diagonal = -by_pair[0]
        if self.is_unlike:
            diagonal = controller * diagonal
            heard, row_sums = self._through_controllers(s, by_pair[0], row_sums)
            off_diagonal = -heard
        if self.blocks_only:
            off_diagonal = xp.where(self.reaches.T[None], off_diagonal, 0)
        if self.feeds is not None:
            diagonal = xp.where(self.moving[None], diagonal, 0)
            off_diagonal = xp.where((self.moving[:, None] & self.moving[None, :])[None], off_diagonal, 0)
        return xp.where(xp.eye(self.n, dtype=bool)[None], diagonal[:, :, None], off_diagonal), row_sums

    def plant(self, s: Points) -> Matrices:
        """diag(a(s)) + P: all of Δ that has no delay. A node that does not move has its row of the identity."""
        diagonal = xp.where(self.moving[None], self.agent(s), 1)
        physical = self.physical
        plant = xp.where(xp.eye(self.n, dtype=bool)[None], diagonal[:, :, None], 0)
        return plant if physical is None else plant + self.as_complex(physical)[None]

    def matrix(self, s: Points) -> Matrices:
        """Δ(s) with the root's column replaced."""
        feedback, row_sums = self.feedback(s)
        matrix = feedback + self.plant(s)
        if not self.drifts:
            return matrix

        column = xp.ones_like(row_sums)
        if self.sees_drift or self.is_unlike:
            drift = self._drift_at(s)[:, None]
            whole = self.agent(s) * self.direction(s) + row_sums
            # The integral visits two real points, and a free drift may have a root at just one of them.
            column = xp.where(drift == 0, 1, whole / xp.where(drift == 0, 1, drift))
        column = xp.where(self.moving[None], column, 0)
        return xp.where(self._carries_drift[None, None], column[:, :, None], matrix)

    def resolvent(self, s: Points) -> Resolvent:
        """One inverse to each point."""
        matrix = self.matrix(s)
        if self.directed:
            inverse, log_det = invert(matrix[:, self.order][:, :, self.order])
            place = put(xp.zeros_like(self.order), self.order, xp.arange(self.n))
            inverse = inverse[:, place][:, :, place]
        else:
            inverse, log_det = invert(matrix)
        relative = xp.where((self.moving & ~self._carries_drift)[None, :, None], inverse, 0)
        common = inverse[:, self.root] / self._drift_at(s)[:, None] if self.drifts else xp.zeros_like(inverse[:, 0])
        return Resolvent(matrix, inverse, log_det, relative, common)

    def complementary(self, s: Points, resolvent: Resolvent) -> Matrices:
        """The complementary sensitivity T = I - (diag(a) + P) Δ⁻¹, which is the delayed feedback times Δ⁻¹."""
        rest = self.agent(s)[:, :, None] * self.whole(s, resolvent)
        physical = self.physical
        if physical is not None:  # it does not see the drift, which would only cost digits
            rest = rest + matmul(self.as_complex(physical)[None], resolvent.relative)
        return xp.eye(self.n, dtype=s.dtype)[None] - rest

    def condition(self, s: Points, resolvent: Resolvent) -> Float[Array, " s"]:
        of_entries = abs(resolvent.matrix.diagonal(0, 1, 2) * resolvent.inverse.diagonal(0, 1, 2)).sum(axis=1)
        return of_entries + 2 * (self.agent_size(s) * abs(resolvent.relative.diagonal(0, 1, 2))).sum(axis=1)

    def stable_winding(self) -> Scalar:
        """By the argument principle, that is how far it turns along the arc from s = 1 to s = i.

        There it is Π a_i · det(I + K) / σ with the loop gain K, and the scaling keeps each phase on a known branch.
        """
        s = self.as_complex(xp.array([1j]))
        agents = self.agent(s)[0]
        degree = len(self.a) - 1
        # a(s) / s^degree stays within 1 of 1, so its principal argument is the right one.
        phases = degree * xp.pi / 2 + xp.angle(agents * (-1j) ** degree)
        drift = self.drift
        drift_phase = xp.where(drift.is_free, phases[0], drift.power.astype(phases.dtype) * xp.pi / 2)
        coupling = self.feedback(s)[0][0]
        physical = self.physical
        loop_gain = (coupling if physical is None else coupling + self.as_complex(physical)) / agents[:, None]
        # log det(I + K) = Tr K - Tr K²/2 + ...
        loop_phase = (xp.trace(loop_gain) - xp.sum(loop_gain * loop_gain.T) / 2).imag
        return xp.where(self.moving, phases, 0).sum() - drift_phase + loop_phase

    def _through_controllers(self, s: Points, links: Matrices, row_sums: AtAgents) -> tuple[Matrices, AtAgents]:
        """What unlike agents make of their links, and of a common motion."""
        controller = self.controller(s)
        return controller[:, :, None] * links, controller * row_sums

    def _drift_at(self, s: Points) -> Points:
        """σ(s), without leaders."""
        is_surely_free = not (self.sees_drift or self.is_unlike)
        return by_horner(self.as_complex(self.a[:, 0] if is_surely_free else self.drift.polynomial(self.a)), s)

    @property
    def _could_drift_freely(self) -> Flag:
        """Whether the agents are alike, and none keeps a headway."""
        could = are_alike(self.a) if self.is_unlike else xp.array(True)
        if self.headway is not None:
            keeps_one = self.holding_powers(self.edges, 0 * self.latency) < NEVER
            could &= ~xp.any(keeps_one & (self.weights != 0))
        return could

    @property
    def _lines_outweigh_links(self) -> Flag:
        """Whether like first-order agents have a line beside each link that is as heavy, so that no delay harms them.

        Each pair then adds p + k w e^{-sτ} times a square to xᴴ Δ x, whose real part cannot be negative.
        """
        if self.lines is None or self.is_unlike or self.directed or self.sees_drift or not self.is_first_order:
            return xp.array(False)
        gain = abs(self.k[0, 0]) * (1 - 8 * eps_of(self.tau))  # a tie must survive rounding
        links = xp.where(self.moving[:, None], adjacency(self.n, self.edges, abs(self.weights), directed=False), 0)
        leak = self.a[0, 0] - (0 if self.feeds is None else gain * self.feeds.max())
        return self.valid & (gain * links <= self.lines).all() & (leak >= 0) & (self.k[0, 0] * self.weights >= 0).all()

    @property
    def _carries_drift(self) -> Bool[Array, " n"]:
        """Which column is replaced: the root's, or none."""
        return (xp.arange(self.n) == self.root) & self.drifts


def _screened(system: System, tau: Scalar) -> tuple[Edges, PerLink, PerLink, Columns, Array]:
    """The edges, weights, latencies and agents, and whether they are valid. If not, harmless ones stand in for them."""
    dtype = system.weights.dtype
    if not len(system.edges):  # a row of padding spares every later step the case of no links
        system = system.with_links(Branches(xp.zeros((1, 2), "int32"), xp.zeros(1, dtype)))
    edges = xp.asarray(system.edges)
    is_link = edges[:, 0] != edges[:, 1]
    weights = system.weights * system.delivered(system.link_loss) if system.loses_packets else system.weights
    weights = xp.where(is_link, weights, 0)
    latency = xp.zeros_like(weights) if system.latency is None else xp.where(is_link, system.latency, 0)
    agents = Columns._make(map(xp.asarray, system.agent.columns(dtype)))
    if len(agents.headway) > 1:  # a node that does not move takes the agent of one that does, so that it tells nothing
        moving = xp.asarray(system.subspace.moving)
        stand_ins = xp.where(moving, xp.arange(system.n), moving.argmax())
        agents = Columns._make(part[..., stand_ins] for part in agents)
    valid = system.is_valid() & agents.are_sound(system.output_derivative).all() & (tau >= 0) & (tau < xp.inf)
    edges = xp.where(valid, edges, 0)
    weights = xp.where(valid, weights, 0)
    latency = xp.where(valid, latency, 0)
    agents = Columns(xp.where(valid, agents.a, 1), xp.where(valid, agents.k, 1), xp.where(valid, agents.headway, 0))
    return edges, weights, latency, agents, valid


def _coupling_sizes(agents: Columns, degrees: PerNode, feeds: PerNode | None, lines: Square | None) -> Polynomials:
    """As `Loop.scaled` takes them. A row holds a degree twice: on the diagonal, and spread over the neighbours."""
    powers = len(agents.a) - 1
    own = (degrees if feeds is None else degrees + feeds)[None, :]
    gains = abs(agents.k)
    sizes = with_powers(gains * (own + degrees[None, :]), powers)
    sizes = sizes + with_powers(gains * agents.headway[None, :] * own, powers, times_s=1)
    return sizes if lines is None else sizes + with_powers(2 * abs(lines).sum(axis=1)[None, :], powers)
