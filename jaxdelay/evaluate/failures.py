"""What the loss of one link does: the N-1 test."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.model.model import Model
from jaxdelay.network.delay import Delay


@dataclass(frozen=True, eq=False)
class Failures:
    """Every single failure of a model at one delay: of its links, and then of the feeds of its `model.fed_nodes`.

    Each part is computed when it is first read. `evaluator` is the model's own, if one that knows the gains of
    links is at hand.
    """

    model: Model
    tau: float
    evaluator: Evaluator | None = None

    @cached_property
    def is_bridge(self) -> Bool[np.ndarray, " cases"]:
        """Which failures leave the nodes unable to agree, whatever the weights."""
        return self.model.bridges()

    @cached_property
    def intact(self) -> float:
        """ρ_ss with no failure."""
        with jax.enable_x64(self.model.precision == "float64"):
            return self._evaluator.assess(self.model, Delay(self.tau)).rho

    @cached_property
    def rho(self) -> Float[np.ndarray, " cases"]:
        """ρ_ss after each failure; +inf for a bridge, and for one that destabilises."""
        if self.intact == math.inf or self.is_bridge.all():
            return np.full(len(self.is_bridge), math.inf)
        with jax.enable_x64(self.model.precision == "float64"):
            gains = self._evaluator.failure_gains(self.model, self.tau)
        return np.where(self.is_bridge, math.inf, self.intact - gains)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return self.evaluator or choose_evaluator(self.model, Purpose.FAILURES).keeping_factors()

    @property
    def worst(self) -> float:
        """The worst ρ_ss among the intact network and the failures that leave it connected."""
        return float(self.rho[~self.is_bridge].max(initial=self.intact))

    @property
    def worst_case(self) -> int | None:
        """The position of the failure that gives `worst`; None if none is worse than the intact network."""
        rho = np.where(self.is_bridge, -math.inf, self.rho)
        return int(rho.argmax()) if rho.max() > self.intact else None

    def ends(self, case: int) -> tuple[Hashable, Hashable]:
        """The labels of a link's ends. A feed runs from None, the reference, to its leader."""
        network = self.model.network
        if case >= network.m:
            return None, network.nodes[self.model.fed_nodes[case - network.m]]
        source, target = network.edges[case]
        return network.nodes[source], network.nodes[target]

    @property
    def bridges(self) -> list[tuple[Hashable, Hashable]]:
        """The ends of each bridge."""
        return [self.ends(case) for case in np.flatnonzero(self.is_bridge).tolist()]
