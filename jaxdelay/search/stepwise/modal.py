"""Trials of a small network that has modes, from its dense resolvents on the host. Nothing compiles for them.

They serve the searches that the update engine does not: for leaders, a worst case or a range of losses. A link of
weight w has the stiffness 1/w, which is zero for a leader of infinite gain.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.resolvents import leaves_room
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import INFEASIBLE, Rank
from jaxdelay.model.measure import Measure
from jaxdelay.model.model import standing
from jaxdelay.model.padding import padded
from jaxdelay.model.subspace import Subspace
from jaxdelay.network.connectivity import unled_nodes
from jaxdelay.search.engine.inverses import Matrices, Tracked, invert
from jaxdelay.search.scorer import SECOND
from jaxdelay.search.stepwise.trials import Key, Trials, key_of

_Stack = Float[np.ndarray, "terms n n"]
_PerTerm = Float[np.ndarray, "terms ..."]
_PAIRS_AT_ONCE = 2**14
_KEPT = 3


class _Linear(NamedTuple):
    """The part of the measure that has no pole, which only a price on the effort brings.

    Attributes:
        slopes: the matrix whose form on a link is the slope in its weight.
        of_nodes: what leaves with each node that becomes the reference.
    """

    slopes: _Stack
    of_nodes: Floats

    @classmethod
    def of(cls, matrices: Matrices, measure: Measure) -> "_Linear":
        L = matrices.L
        gram = matrices.subspace.projector(L.dtype) if matrices.Lo is None else matrices.Lo
        # A node's row and its column each hold (L_o L)_ii, and share their diagonal entry.
        in_its_cross = 2 * np.sum(gram * L, axis=1) - gram.diagonal() * L.diagonal()
        size = matrices.n + 1
        slopes = padded(measure.polynomial(0, gram)[None], 1, size, size)
        return cls(slopes, padded(measure.polynomial(gram.diagonal(), in_its_cross), size))

    def rises(self, links: Branches) -> Floats:
        """With each link alone."""
        is_finite = links.weights < np.inf
        by_weight = np.where(is_finite, links.weights, 0) * _across(self.slopes, links.ends)[0]
        return np.where(is_finite, by_weight, -self.of_nodes[links.ends[:, 1]])

    def rises_with_both(self, failing: Branches, new: Branches) -> Floats:
        """A row to each failure. Where a new link makes one of its ends the reference, that end counts no more."""
        identity = np.diag(np.arange(len(self.of_nodes)) < len(self.of_nodes) - 1)[None].astype(float)
        shared = _between(identity, failing.ends, new.ends)[0] * (new.weights == np.inf)
        lost = shared * (2 * _between(self.slopes, failing.ends, new.ends)[0] - shared * _across(self.slopes, new.ends))
        return self.rises(new) + self.rises(failing.negated())[:, None] + failing.weights[:, None] * lost


class _Inverses(NamedTuple):
    """Each term's resolvent A and sandwich A L_o A, with a last row and column of zeros for the reference."""

    resolvents: _Stack
    sandwiches: _Stack
    subspace: Subspace
    value: float
    linear: _Linear | None


class _Added(NamedTuple):
    """Some links' ends, and for each term 1/(stiffness + bᵀA b) and bᵀA L_o A b."""

    ends: Indices
    alpha: _PerTerm
    biharmonic: _PerTerm
    is_allowed: Mask


@dataclass
class ModalTrials(Trials):
    """For a model with an output or with noise. Its `variances` are those of the default noise."""

    _inverted: dict[Key, _Inverses] = field(default_factory=dict, init=False)
    _variances: dict[Key, Floats] = field(default_factory=dict, init=False)

    @property
    def cannot_mend(self) -> bool:
        """A new link, or a feed of finite gain, only raises the eigenvalues."""
        return not self.candidates.removes and self.candidates.gain != math.inf

    @property
    def has_closed_forms(self) -> bool:
        return True

    @property
    def work_of_a_value(self) -> float:
        n = self.evaluator.n
        return (5e-4 + 2e-7 * n**2 + 5e-10 * n**3) * SECOND

    def work_to_score(self, links: int) -> float:
        return self.work_of_a_value + 300 * links

    def cases_at_once(self, links: int) -> int:
        return _PAIRS_AT_ONCE // links

    def is_feasible(self, changes: Branches) -> bool:
        return self.rank(changes).unled < math.inf

    def gains(self, changes: Branches, further: Branches) -> Floats:
        self.work += 300 * further.size
        return self._falls(changes, self.candidates.as_they_act(further))

    def slopes(self, changes: Branches, links: Branches) -> Floats:
        inverted = self._inverted_after(changes)
        slopes = -self._summed(self._slopes[:, None] * _across(inverted.sandwiches, links.ends))
        return slopes if inverted.linear is None else slopes + _across(inverted.linear.slopes, links.ends)[0]

    def after_failures(self, changes: Branches) -> Floats:
        branches = standing(self.system_with(changes))
        return self.value(changes) - self._falls(changes, branches.negated())

    def failures_with(self, changes: Branches, branches: Indices, further: Branches) -> Floats:
        """The new link's update first, and then the failure's."""
        inverted = self._inverted_after(changes)
        further = self.candidates.as_they_act(further)
        new = self._added(inverted, further)
        failing = standing(self.system_with(changes)).take(branches)
        ends = failing.ends
        alpha = new.alpha[:, None]
        mutual = _between(inverted.resolvents, ends, new.ends)
        shift = alpha * mutual
        resistance = _across(inverted.resolvents, ends)[:, :, None] - shift * mutual
        overlap = 2 * _between(inverted.sandwiches, ends, new.ends) - shift * new.biharmonic[:, None]
        biharmonic = _across(inverted.sandwiches, ends)[:, :, None] - shift * overlap
        couplings = -np.outer(self._slopes, failing.weights)[:, :, None]
        slack = 1 + couplings * resistance
        is_connected = leaves_room(slack[0])
        slack = np.where(is_connected, slack, 1)
        falls = self._summed(new.alpha * new.biharmonic) + self._summed(couplings / slack * biharmonic)
        if inverted.linear is not None:
            falls -= inverted.linear.rises_with_both(failing, further)
        return np.where(is_connected, inverted.value - falls, np.inf)

    def variances(self, changes: Branches) -> Floats:
        key = key_of(changes)
        if key not in self._variances:
            inverted = self._inverted_after(changes)
            covariance = inverted.subspace.centred(self._summed(inverted.resolvents)[:-1, :-1])
            self._variances[key] = covariance.diagonal().copy()
        return self._variances[key]

    def variances_with(self, changes: Branches, nodes: Indices, further: Branches) -> Floats:
        inverted = self._inverted_after(changes)
        new = self._added(inverted, self.candidates.as_they_act(further))
        responses = _between(inverted.resolvents, Branches.feeds(nodes, None).ends, new.ends)
        return self.variances(changes)[nodes, None] - self._summed(new.alpha[:, None] * responses**2)

    @cached_property
    def _tracked(self) -> Tracked:
        return Tracked.of(self.task, None)

    @cached_property
    def _gram(self) -> Floats | None:
        """With leaders, L_o covers every node, since any may come to move. At the reference it meets only zeros."""
        model = self.task.model
        return model.gram if model.subspace.drifts else model.with_leaders(np.zeros(model.network.n)).gram

    @cached_property
    def _factors(self) -> Floats:
        return np.array([term.factor for term in self._tracked.terms()])

    @cached_property
    def _slopes(self) -> Floats:
        return np.array([term.slope for term in self._tracked.terms()])

    def _summed(self, per_term: _PerTerm) -> Floats:
        # Not by NumPy's BLAS, whose threads would fight with those of SciPy's that inverts.
        return np.einsum("t,t...->...", self._factors, per_term)

    def _judge(self, changes: Branches) -> Rank:
        if (changes.weights < 0).any():  # rounding could hide that the network is cut
            system = self.system_with(changes)
            gains = np.eye(1, system.n)[0] if system.subspace.drifts else system.leaders
            if unled_nodes(system.n, system.edges, False, gains).any():
                return INFEASIBLE
        return Rank.of(self._inverted_after(changes).value)

    def _falls(self, changes: Branches, links: Branches) -> Floats:
        inverted = self._inverted_after(changes)
        added = self._added(inverted, links)
        falls = self._summed(added.alpha * added.biharmonic)
        if inverted.linear is not None:
            falls -= inverted.linear.rises(links)
        return np.where(added.is_allowed, falls, -np.inf)

    def _added(self, inverted: _Inverses, links: Branches) -> _Added:
        ends = links.ends
        # An infinite gain is the limit in which only the resistance is left. It cannot destabilise.
        is_finite = links.weights < np.inf
        couplings = np.where(is_finite, np.outer(self._slopes, np.where(is_finite, links.weights, 0)), 1)
        slack = is_finite + couplings * _across(inverted.resolvents, ends)
        is_allowed = np.where(is_finite, leaves_room(slack[0], slack[1:].min(axis=0)), slack.min(axis=0) > 0)
        alpha = np.divide(couplings, slack, out=np.zeros_like(slack), where=is_allowed)
        return _Added(ends, alpha, _across(inverted.sandwiches, ends), is_allowed)

    def _inverted_after(self, changes: Branches) -> _Inverses:
        key = key_of(changes)
        found = self._inverted.pop(key, None) or self._invert(changes)
        self._inverted[key] = found
        if len(self._inverted) > _KEPT:
            del self._inverted[next(iter(self._inverted))]
        return found

    def _invert(self, changes: Branches) -> _Inverses:
        n = self.evaluator.n
        matrices = Matrices.of(Dense(self.system_with(changes)), self._gram)
        linear = None
        if self._tracked.measure.effort is not None:
            if matrices.Lo is not None:  # that part would count the nodes that are the reference
                matrices = matrices._replace(Lo=matrices.subspace.centred(matrices.Lo))
            linear = _Linear.of(matrices, self._tracked.measure)
        with numpy_standing_in():
            inverses = invert(matrices, self._tracked)
        shape = (len(self._factors), n + 1, n + 1)
        resolvents = padded(np.array(inverses.resolvents), *shape)
        is_feasible = np.isfinite(resolvents[:, 0]).all()
        sandwiches = padded(np.array(inverses.sandwiches), *shape)
        value = float(inverses.value) if is_feasible else math.inf
        return _Inverses(resolvents, sandwiches, matrices.subspace, value, linear)


def _across(matrices: _Stack, ends: Indices) -> _PerTerm:
    """bᵀX b for each link."""
    first, second = ends.T
    diagonals = matrices.diagonal(axis1=1, axis2=2).copy()
    cells = np.ravel_multi_index((first, second), matrices.shape[1:], mode="wrap")  # the reference is the last
    beside = matrices.reshape(len(matrices), -1).take(cells, axis=1)
    return diagonals.take(first, axis=1) + diagonals.take(second, axis=1) - 2 * beside


def _between(matrices: _Stack, ends: Indices, others: Indices) -> _PerTerm:
    """bᵀX b' for each link and each of the others."""
    if len(ends) > len(others):  # whole rows are read for the fewer
        return _between(matrices, others, ends).mT
    rows = matrices[:, ends[:, 0]] - matrices[:, ends[:, 1]]
    return rows.take(others[:, 0], axis=2) - rows.take(others[:, 1], axis=2)
