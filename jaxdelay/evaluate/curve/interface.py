"""What every evaluator's curve answers. All of it is NumPy's, on the host, and nothing warns."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdelay.evaluate.failures import Failures
from jaxdelay.model.model import Model

if TYPE_CHECKING:
    from jaxdelay.search.candidates import Links

PerDelay = Float[np.ndarray, "*delays"]
PerNode = Float[np.ndarray, " n"]
PerMode = Float[np.ndarray, " modes"]
ModalMatrix = Float[np.ndarray, "modes modes"]
NodePairs = Int[np.ndarray, "pairs 2"]
PerPair = Float[np.ndarray, " pairs"]


class Modes(NamedTuple):
    """The modes of disagreement, in rising order.

    Attributes:
        values: their eigenvalues.
        visibility: how much each counts in ρ_ss. With both an output and noise, it is the matrix QᵀCᵀCQ ∘ QᵀBBᵀQ.
        blur: how far rounding may have moved λ_n.
        sharp: whether they came from a factor of L, so that the small eigenvalues have moved less.
        vectors: Q, if it was kept.
    """

    values: PerMode
    visibility: PerMode | ModalMatrix
    blur: float
    sharp: bool = False
    vectors: Float[np.ndarray, "n modes"] | None = None

    @property
    def are_coupled(self) -> bool:
        """Whether pairs of modes count too, so that ρ_ss is no sum over single ones."""
        return self.visibility.ndim == 2

    @property
    def own_visibility(self) -> PerMode:
        """How much each mode counts by itself."""
        return self.visibility.diagonal() if self.are_coupled else self.visibility


class Breakdown(NamedTuple):
    """Where a stable network's ρ_ss comes from. What has no meaning, or needs too large a matrix, is None.

    Attributes:
        variance: of each node.
        parts: each node's part of ρ_ss, the diagonal of L_o Σ.
        sensitivity: dρ_ss/dw of each of the network's links.
        pairs, slopes: some absent links, and their dρ_ss/dw.
        exhaustive: whether no other absent link that may be added is steeper than these.
        lists_all: where it is exhaustive, whether these are all the absent links that could help.
        resolution: a change of less than this share of ρ_ss may be error alone.
        output_variance: of each row of a chosen output.
        next_leader: with leaders, a node that is worth making the reference, and the ρ_ss that this would give.
    """

    rho_tilde: float | None
    delay_slope: float
    variance: PerNode | None
    parts: PerNode | None
    sensitivity: Float[np.ndarray, " m"]
    pairs: NodePairs
    slopes: PerPair
    exhaustive: bool
    resolution: float
    output_variance: Float[np.ndarray, " rows"] | None = None
    next_leader: tuple[int, float] | None = None
    lists_all: bool = True


class Curve(ABC):
    """One model at any delay. Nothing is computed until it is asked for."""

    @property
    @abstractmethod
    def margin(self) -> float:
        """The delay margin. With a `period`, it is the last stable delay, unless none is stable."""

    @property
    @abstractmethod
    def margin_uncertainty(self) -> float:
        """The share by which the margin may be off."""

    @abstractmethod
    def rho(self, tau: ArrayLike) -> PerDelay:
        """ρ_ss at each delay; +inf where unstable."""

    @abstractmethod
    def rho_with_uncertainty(self, tau: ArrayLike) -> tuple[PerDelay, PerDelay]:
        """ρ_ss at stable delays, and how far each value may be off."""

    @abstractmethod
    def warning(self, tau: float) -> str:
        """Why ρ_ss at this delay is less exact than it looks, if it is."""

    @abstractmethod
    def node_variances(self, tau: float) -> PerNode:
        """The steady variance of each node; +inf if unstable."""

    @abstractmethod
    def breakdown(self, tau: float) -> Breakdown:
        """By nodes and links, at a stable delay."""

    def is_stable(self, tau: ArrayLike) -> Bool[np.ndarray, "*delays"]:
        """Whether the network is stable at each delay."""
        return np.isfinite(self.rho(tau))

    def standard_error(self, tau: float) -> float | None:
        """Of ρ_ss, where that is an estimate."""
        return None

    def failures(self, model: Model, tau: float) -> Failures:
        """Those of its `model`, sharing what work they can with the curve."""
        return Failures(model, tau)

    def link_gains(self, tau: float, links: "Links") -> PerPair | None:
        """The fall in ρ_ss from each change alone; -inf if it destabilises. None where no update is known."""
        return None

    @property
    def most_changes(self) -> int:
        """For so many, `link_gains` costs no more than a breakdown does."""
        return 8

    @property
    def period(self) -> float | None:
        """The width of its steps: ρ_ss is that of the next whole number of periods. None in continuous time."""
        return None

    def for_breakdown(self) -> "Curve":
        """The same curve, told that `breakdown` or `node_variances` will follow, so that no work is done twice."""
        return self

    @property
    def is_cheap(self) -> bool:
        """Whether hundreds of delays cost little more than one."""
        return False

    @property
    def is_quick_to_trace(self) -> bool:
        """Whether a few dozen delays take no longer than drawing them would."""
        return True

    # What only some models and evaluators know. The others give None.

    @property
    def modes(self) -> Modes | None:
        """All the modes, if they come with the curve."""
        return None

    @property
    def largest_eigenvalue(self) -> float | None:
        """λ_n."""
        return None

    def mode_variances(self, tau: ArrayLike) -> Float[np.ndarray, "*delays modes"] | None:
        """What each of `modes` adds by itself, at stable delays."""
        return None

    def settling_rates(self, tau: float) -> PerMode | None:
        """How fast each of `modes` dies without noise."""
        return None

    def settling_rate(self, tau: float) -> float | None:
        """How fast disagreement dies without noise. It is negative for an unstable network."""
        return None
