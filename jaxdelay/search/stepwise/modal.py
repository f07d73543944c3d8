"""Trials of a small network that has modes, from its dense resolvents on the host. Nothing compiles for them.

They serve the searches that the update engine does not: for leaders, a worst case or a range of losses. A link of
weight w has the stiffness 1/w, which is zero for a leader of infinite gain.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.evaluate.dense.host import laplacian_on_host
from jaxdelay.model.measure import EXACT
from jaxdelay.model.padding import padded
from jaxdelay.model.subspace import Subspace
from jaxdelay.network.bridges import unled_nodes
from jaxdelay.search.candidates import Floats, Indices, Links, Mask
from jaxdelay.search.engine.inverses import Matrices, Tracked, invert
from jaxdelay.search.interface import SECOND, SearchTask
from jaxdelay.search.stepwise.trials import Key, Trials, key_of, network_after

_Stack = Float[np.ndarray, "terms n n"]
_PerTerm = Float[np.ndarray, "terms ..."]
_LEAST_SLACK = 1e-10
_PAIRS_AT_ONCE = 2**14
_KEPT = 3


class _Inverted(NamedTuple):
    """Each term's resolvent A and sandwich A L_o A, with a last row and column of zeros for the reference."""

    resolvents: _Stack
    sandwiches: _Stack
    subspace: Subspace
    value: float


class _Added(NamedTuple):
    """Some links' ends, and for each term 1/(stiffness + bᵀA b) and bᵀA L_o A b."""

    ends: tuple[Indices, Indices]
    alpha: _PerTerm
    biharmonic: _PerTerm
    is_allowed: Mask


@dataclass(kw_only=True)
class ModalTrials(Trials):
    """For the model of a `task`, with an output or with noise. Its `variances` are those of the default noise."""

    task: SearchTask
    _inverted: dict[Key, _Inverted] = field(default_factory=dict, init=False)

    @property
    def cannot_mend(self) -> bool:
        """A new link, or a feed of finite gain, only raises the eigenvalues."""
        return not self.candidates.removes and self.candidates.gain != math.inf

    @property
    def work_of_a_value(self) -> float:
        n = self.evaluator.n
        return (5e-4 + 2e-7 * n**2 + 5e-10 * n**3) * SECOND

    def work_to_score(self, links: int) -> float:
        return self.work_of_a_value + 300 * links

    def cases_at_once(self, links: int) -> int:
        return _PAIRS_AT_ONCE // links

    def is_feasible(self, changes: Links) -> bool:
        return self.value(changes) < math.inf

    def gains(self, changes: Links, further: Links) -> Floats:
        self.work += 300 * len(further.edges)
        return self._falls(changes, self.at_true_gains(further))

    def slopes(self, changes: Links, links: Links) -> Floats:
        biharmonic = _across(self._inverted_after(changes).sandwiches, self._ends(links))
        return -self._summed(self._slopes[:, None] * biharmonic)

    def after_failures(self, changes: Links) -> Floats:
        branches = network_after(self.candidates, changes).branches()
        return self.value(changes) - self._falls(changes, branches._replace(weights=-branches.weights))

    def failures_with(self, changes: Links, branches: Indices, further: Links) -> Floats:
        """The new link's update first, and then the failure's."""
        inverted = self._inverted_after(changes)
        new = self._added(inverted, self.at_true_gains(further))
        failing = network_after(self.candidates, changes).branches().take(branches)
        ends = self._ends(failing)
        alpha = new.alpha[:, None]
        mutual = _between(inverted.resolvents, ends, new.ends)
        shift = alpha * mutual
        resistance = _across(inverted.resolvents, ends)[:, :, None] - shift * mutual
        overlap = 2 * _between(inverted.sandwiches, ends, new.ends) - shift * new.biharmonic[:, None]
        biharmonic = _across(inverted.sandwiches, ends)[:, :, None] - shift * overlap
        couplings = -np.outer(self._slopes, failing.weights)[:, :, None]
        slack = np.maximum(1 + couplings * resistance, _LEAST_SLACK)
        falls = self._summed(new.alpha * new.biharmonic) + self._summed(couplings / slack * biharmonic)
        return np.where(slack[0] > _LEAST_SLACK, inverted.value - falls, np.inf)

    def variances(self, changes: Links) -> Floats:
        inverted = self._inverted_after(changes)
        return inverted.subspace.centred(self._summed(inverted.resolvents)[:-1, :-1]).diagonal()

    def variances_with(self, changes: Links, nodes: Indices, further: Links) -> Floats:
        inverted = self._inverted_after(changes)
        new = self._added(inverted, self.at_true_gains(further))
        rows = inverted.resolvents[:, nodes]
        responses = rows[:, :, new.ends[0]] - rows[:, :, new.ends[1]]
        return self.variances(changes)[nodes, None] - self._summed(new.alpha[:, None] * responses**2)

    @cached_property
    def _tracked(self) -> Tracked:
        return Tracked.of(self.task, EXACT)

    @cached_property
    def _factors(self) -> Floats:
        return np.array([term.factor for term in self._tracked.terms()])

    @cached_property
    def _slopes(self) -> Floats:
        return np.array([term.slope for term in self._tracked.terms()])

    @cached_property
    def _gram(self) -> Floats | None:
        """With leaders it is not centred. Its entries at the reference meet only zeros."""
        model = self.task.model
        is_led = self.candidates.gain is not None
        return replace(model, leaders=np.zeros(model.network.n)).gram if is_led else model.gram

    def _summed(self, per_term: _PerTerm) -> Floats:
        # Not by NumPy's BLAS, whose threads would fight with those of SciPy's that inverts.
        return np.einsum("t,t...->...", self._factors, per_term)

    def _judge(self, changes: Links) -> float:
        if (changes.weights < 0).any():  # rounding could hide that the network is cut
            n = self.evaluator.n
            links, leaders = network_after(self.candidates, changes)
            if unled_nodes(n, links.edges, False, np.eye(1, n)[0] if leaders is None else leaders).any():
                return math.inf
        return self._inverted_after(changes).value

    def _falls(self, changes: Links, links: Links) -> Floats:
        added = self._added(self._inverted_after(changes), links)
        return np.where(added.is_allowed, self._summed(added.alpha * added.biharmonic), -np.inf)

    def _ends(self, links: Links) -> tuple[Indices, Indices]:
        first, second = links.edges.T
        return first, np.where(first == second, self.evaluator.n, second)

    def _added(self, inverted: _Inverted, links: Links) -> _Added:
        ends = self._ends(links)
        # An infinite gain is the limit in which only the resistance is left. It cannot destabilise.
        is_finite = links.weights < np.inf
        couplings = np.where(is_finite, np.outer(self._slopes, np.where(is_finite, links.weights, 0)), 1)
        slack = is_finite + couplings * _across(inverted.resolvents, ends)
        is_allowed = slack.min(axis=0) > _LEAST_SLACK * is_finite
        alpha = np.divide(couplings, slack, out=np.zeros_like(slack), where=is_allowed)
        return _Added(ends, alpha, _across(inverted.sandwiches, ends), is_allowed)

    def _inverted_after(self, changes: Links) -> _Inverted:
        key = key_of(changes)
        found = self._inverted.pop(key, None) or self._invert(changes)
        self._inverted[key] = found
        if len(self._inverted) > _KEPT:
            del self._inverted[next(iter(self._inverted))]
        return found

    def _invert(self, changes: Links) -> _Inverted:
        n = self.evaluator.n
        links, leaders = network_after(self.candidates, changes)
        subspace = Subspace.of(n, None, leaders)
        matrices = Matrices(laplacian_on_host(n, links.edges, links.weights), leaders, self._gram, subspace)
        with numpy_standing_in(True):
            inverses = invert(matrices, self._tracked)
        shape = (len(self._factors), n + 1, n + 1)
        resolvents = padded(np.array(inverses.resolvents), *shape)
        is_feasible = np.isfinite(resolvents[:, 0]).all()
        sandwiches = padded(np.array(inverses.sandwiches), *shape)
        return _Inverted(resolvents, sandwiches, subspace, float(inverses.value) if is_feasible else math.inf)


def _across(matrices: _Stack, ends: tuple[Indices, Indices]) -> _PerTerm:
    """bᵀX b for each link."""
    first, second = ends
    diagonals = matrices.diagonal(axis1=1, axis2=2)
    return diagonals[:, first] + diagonals[:, second] - 2 * matrices[:, first, second]


def _between(matrices: _Stack, ends: tuple[Indices, Indices], others: tuple[Indices, Indices]) -> _PerTerm:
    """bᵀX b' for each link and each of the others."""
    rows = matrices[:, ends[0]] - matrices[:, ends[1]]
    return rows.take(others[0], axis=2) - rows.take(others[1], axis=2)
