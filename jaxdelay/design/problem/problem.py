"""What every verb starts from and ends with: checked input, and a `Design` judged afresh."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxdelay.design.problem.links import rows_among
from jaxdelay.design.problem.modes import Floats, Modes
from jaxdelay.design.result import Change, Design, Status
from jaxdelay.errors import InputError
from jaxdelay.measure.inputs import as_noise, as_output
from jaxdelay.measure.limits import QUIETEST_MODE
from jaxdelay.measure.spectral.matrices import gram
from jaxdelay.network import Network, as_network
from jaxdelay.network.delay import Delay

Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""

_CLOSE_TO_MARGIN = 0.999
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(verb: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run the verb in float64, whatever JAX's global flag says."""

    @functools.wraps(verb)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.enable_x64(True):
            return verb(*args, **kwargs)

    return run


@dataclass(frozen=True)
class Problem:
    """A network to improve at one delay. `Lo` is CᵀC, or None for the default output. `notes` grows as work is done."""

    verb: str
    network: Network
    L: Floats
    tau: float
    Lo: Floats | None
    modes: Modes
    report: Progress
    notes: list[str] = field(default_factory=list)

    @classmethod
    def pose(
        cls,
        verb: str,
        network: Any,
        tau: Any,
        output: ArrayLike | None,
        noise: ArrayLike | None,
        progress: Progress | None,
    ) -> "Problem":
        """Check what all verbs take, and measure the network."""
        network, delay, report = as_network(network), Delay.parse(tau), progress or (lambda *_: None)
        if output is not None and noise is not None:
            raise InputError(
                f"{verb} takes an output or uneven noise, not both: with both, ρ_ss is not known to be convex in "
                "the weights; leave one at its default"
            )
        drive = as_noise(noise, network.n, float)
        seen = gram(
            as_output(output, network.n, float) if drive is None else np.diag(drive) if drive.ndim == 1 else drive.T
        )
        Lo = None if seen is None else np.asarray(seen)
        if Lo is not None and not np.trace(Lo) > 0:
            raise InputError("ρ_ss is zero for every network with this output and noise; give ones that are not zero")
        report("measuring the network", 0, 1)
        L = network.laplacian()
        modes = Modes.of(L, Lo)
        if not modes.is_resolved:
            raise InputError("the weights span too many decades for float64; raise the faintest ones or drop them")
        return cls(verb, network, L, delay.resolve(modes.margin), Lo, modes, report)

    @functools.cached_property
    def before(self) -> float:
        """Exact ρ_ss of the network as given."""
        return self.modes.rho(self.tau)

    @property
    def hard_limit(self) -> float:
        """The least ρ_ss of any network on these nodes."""
        return self.tau * QUIETEST_MODE * float(self.network.n - 1 if self.Lo is None else self.Lo.trace())

    def require_stable(self) -> None:
        """Refuse a network that is unstable as given."""
        if self.before == np.inf:
            raise InputError(
                f"the network is unstable: tau = {self.tau:.6g} is not below its delay margin {self.modes.margin:.6g}, "
                f"and {self.verb} needs a stable start; first sparsify, reweight or rescale it, or lower the delay"
            )

    def outcome(self, edges: NDArray[np.int64], weights: Floats, modes: Modes | None = None) -> "Outcome":
        """The network with `edges` set to these weights, and its exact ρ_ss. `modes` are its own, if known."""
        network = self.network
        rows = rows_among(network, edges, network.edges)
        was = np.where(rows < 0, 0, network.weights[rows])
        differs = weights != was
        edges, rows, was, weights = edges[differs], rows[differs], was[differs], weights[differs]
        if not len(edges):
            return self.unchanged()
        updated, new = network.weights.copy(), rows < 0
        updated[rows[~new]] = weights[~new]
        changed = network.with_links(np.r_[network.edges, edges[new]], np.r_[updated, weights[new]])
        sources, targets = ([network.nodes[position] for position in ends] for ends in edges.T.tolist())
        changes = tuple(map(Change, sources, targets, was.tolist(), weights.tolist()))
        modes = modes or Modes.of(changed.laplacian(), self.Lo)
        return Outcome(changed, changes, modes, modes.rho(self.tau))

    def unchanged(self) -> "Outcome":
        """The network as given."""
        return Outcome(self.network, (), self.modes, self.before)

    def design(
        self,
        outcome: "Outcome",
        method: str,
        status: Status,
        history: Sequence[float] | Floats,
        bound: float,
        **more: Any,
    ) -> Design:
        """The verb's answer. `bound` is any proven lower bound."""
        if outcome.changes and _CLOSE_TO_MARGIN < self.tau / outcome.modes.margin < 1:
            self.notes.append(
                "the result lies within 0.1% of its delay margin; to keep room, design for a longer delay"
            )
        return Design(
            network=outcome.network,
            original=self.network,
            tau=self.tau,
            method=method,
            status=status,
            before=self.before,
            after=outcome.rho,
            lower_bound=min(max(bound, self.hard_limit), outcome.rho),
            hard_limit=self.hard_limit,
            margin_before=self.modes.margin,
            margin_after=outcome.modes.margin,
            changes=outcome.changes,
            history=np.asarray(history, float),
            notes=tuple(self.notes),
            verb=self.verb,
            **more,
        )


@dataclass(frozen=True)
class Outcome:
    """A changed network with its modes and its exact ρ_ss."""

    network: Network
    changes: tuple[Change, ...]
    modes: Modes
    rho: float
