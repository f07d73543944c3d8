"""What the loss of one link does: the N-1 test."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdelay.evaluate.choice import Purpose, evaluator_of
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.model.branches import Branches
from jaxdelay.model.model import Model
from jaxdelay.network.delay import Delay


@dataclass(frozen=True, eq=False)
class Failures:
    """Every single failure of a model at one delay: of each of its `branches`.

    Each part is computed when it is first read. `evaluator` is the model's own, if one that knows the gains of
    links is at hand, and `known` is its ρ_ss if that is.
    """

    model: Model
    tau: float
    evaluator: Evaluator | None = None
    known: float | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without an evaluator, whose arrays would come back in whatever precision JAX is set to then."""
        return {name: value for name, value in self.__dict__.items() if not isinstance(value, Evaluator)}

    @cached_property
    def is_bridge(self) -> Bool[np.ndarray, " cases"]:
        """Which failures leave the nodes unable to agree, whatever the weights."""
        return self.model.bridges()

    @cached_property
    def intact(self) -> float:
        """ρ_ss with no failure."""
        if self.known is not None:
            return self.known
        with jax.enable_x64(True):
            return self._evaluator.assess(Delay(self.tau)).rho

    @cached_property
    def rho(self) -> Float[np.ndarray, " cases"]:
        """ρ_ss after each failure; +inf for a bridge, and for one that destabilises."""
        if self.intact == math.inf or self.is_bridge.all():
            return np.full(len(self.is_bridge), math.inf)
        with jax.enable_x64(True):
            evaluator = self._evaluator
            removals = self.model.branches.negated()
            latency = None if removals.latency is None else removals.latency.astype(evaluator.dtype)
            removals = Branches(removals.ends, removals.weights.astype(evaluator.dtype), latency)
            gains = np.asarray(evaluator.gain(evaluator.scalar(self.tau), removals))
        return np.where(self.is_bridge, math.inf, self.intact - gains)

    @property
    def are_known(self) -> bool:
        """Whether `rho` has been read."""
        return "rho" in self.__dict__

    @cached_property
    def _evaluator(self) -> Evaluator:
        evaluator = self.evaluator or evaluator_of(self.model, Purpose.FAILURES)
        return evaluator.sharing_work(evaluator.scalar(self.tau))

    @property
    def worst(self) -> float:
        """The worst ρ_ss among the intact network and the failures that leave it connected."""
        return float(self.rho[~self.is_bridge].max(initial=self.intact))

    @property
    def worst_case(self) -> int | None:
        """The position of the failure that gives `worst`; None if none is worse than the intact network."""
        rho = np.where(self.is_bridge, -math.inf, self.rho)
        return int(rho.argmax()) if rho.max() > self.intact else None

    def as_json(self, has_values: bool, suffix: str = "") -> dict[str, object]:
        """`worst_failure` is null where it is unstable or left out. Only in the first case has it a link."""
        case = self.worst_case if has_values else None
        return {
            f"worst_failure{suffix}": self.worst if has_values else None,
            f"worst_link{suffix}": None if case is None else self.ends(case),
            f"bridges{suffix}": self.bridges,
        }

    def ends(self, case: int) -> tuple[Hashable, Hashable]:
        """The labels of a link's ends. A feed runs from None, the reference, to its leader."""
        return self.model.labels_of(self.model.branches.ends[case])

    @property
    def bridges(self) -> list[tuple[Hashable, Hashable]]:
        """The ends of each bridge."""
        return [self.ends(case) for case in np.flatnonzero(self.is_bridge).tolist()]
