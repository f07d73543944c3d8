"""What every verb starts from: checked input, and the network as it is."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, ParamSpec, TypeVar, Union

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.design.problem.links import Floats
from jaxdelay.errors import InputError
from jaxdelay.measure.choice import evaluator_of
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.inputs import ByNode, as_noise, as_output
from jaxdelay.measure.limits import QUIETEST_MODE
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.spectral.evaluator import Spectral
from jaxdelay.measure.spectral.host import spectrum_of
from jaxdelay.measure.spectral.spectrum import Spectrum
from jaxdelay.measure.system import Agent, as_agent
from jaxdelay.network import Network, as_network
from jaxdelay.network.delay import Delay
from jaxdelay.network.merging import rows_among
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.network.words import as_number

if TYPE_CHECKING:
    import networkx as nx

NetworkLike = Union[Network, "nx.Graph", ArrayLike]
Progress = Callable[[str, int, int], None]
"""Called now and then with what is being done, how much of it is done, and how much there is."""

ROOM_ROUNDING = 1e-9
"""A margin this much short of the headroom still counts: `50%` of the margin leaves a room of 100%."""
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(verb: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run the verb in float64, whatever JAX's global flag says."""

    @functools.wraps(verb)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.enable_x64(True):
            return verb(*args, **kwargs)

    return run


class Model(NamedTuple):
    """All that decides the measure of a network, but for the delay. C and B are in the order of the nodes."""

    output: Floats | None
    noise: Floats | None
    own_latency: bool
    agent: Agent | None
    evaluator: str

    def evaluator_of(self, network: Network) -> Evaluator:
        """The evaluator of a network on the same nodes."""
        return evaluator_of(network, **self._asdict())


class Assessment(NamedTuple):
    """A network's delay margin and exact ρ_ss, and its spectrum if they came from one."""

    margin: float
    rho: float
    spectrum: Spectrum | None = None


@dataclass(frozen=True)
class Problem:
    """A network to improve at one delay. `notes` grows as work is done."""

    verb: str
    network: Network
    model: Model
    evaluator: Evaluator
    tau: float
    headroom: float
    start: Assessment
    report: Progress
    notes: list[str] = field(default_factory=list)

    @classmethod
    def pose(
        cls,
        verb: str,
        net: "NetworkLike | Problem",
        tau: float | str,
        output: ByNode | None,
        noise: ByNode | None,
        progress: Progress | None,
        headroom: float | str | None = None,
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
        *,
        adds_latency: bool = False,
        wants_matrix: bool = False,
    ) -> "Problem":
        """Check what all verbs take, and measure the network. A problem that is posed already is only renamed.

        `adds_latency` says that new links have one, and `wants_matrix` that the method works on the dense matrix.
        """
        report = progress or (lambda *_: None)
        if isinstance(net, Problem):
            return replace(net, verb=verb, report=report, notes=[])
        network, delay, room = as_network(net), Delay.parse(tau), _as_headroom(headroom)
        if adds_latency and network.latency is None:
            network = replace(network, latency=np.zeros(network.m))
        evaluator = "dense" if wants_matrix and evaluator == "auto" and network.n <= DENSE_LIMIT else evaluator
        C, B = (
            None if side is None else np.asarray(side)
            for side in (as_output(output, network, float), as_noise(noise, network, float))
        )
        model = Model(C, B, bool(own_latency), as_agent(agent), evaluator)
        report("measuring the network", 0, 1)
        problem = cls(verb, network, model, model.evaluator_of(network), 0.0, room, Assessment(0, 0), report)
        problem._check_signals()
        margin, spectrum = problem._margin(problem.evaluator)
        if spectrum is not None and not spectrum.values[0] > np.finfo(float).eps * spectrum.values[-1]:
            raise InputError("the weights span too many decades for float64; raise the faintest ones or drop them")
        if delay.relative and not 0 < margin < math.inf:
            raise InputError(f"the delay margin is {margin:g}, so a share of it means nothing; give tau as a time")
        tau = delay.resolve(margin)
        return replace(problem, tau=tau, start=problem._assessed(problem.evaluator, tau, margin, spectrum))

    def _check_signals(self) -> None:
        if self.is_convex and self.model.output is not None and self.model.noise is not None:
            raise InputError(
                f"{self.verb} takes an output or uneven noise, not both: with both, ρ_ss is not known to be convex in "
                "the weights; leave one at its default"
            )
        if any(side is not None and not side.any() for side in self.model[:2]) or (
            self.is_convex and not self.loudness > 0
        ):
            raise InputError("ρ_ss is zero for every network with this output and noise; give ones that are not zero")

    @property
    def is_convex(self) -> bool:
        """Whether this is the paper's model, whose ρ_ss is convex in the weights."""
        return self.network.latency is None and not self.network.directed and self.model.agent is None

    @property
    def before(self) -> float:
        """Exact ρ_ss of the network as given."""
        return self.start.rho

    @property
    def longest_delay(self) -> float:
        """The delay that the result must bear."""
        return (1 + self.headroom) * self.tau

    @property
    def needs_room(self) -> bool:
        """Whether the result must bear more than τ."""
        return self.longest_delay > self.tau

    @property
    def guarded_delay(self) -> np.float64 | None:
        """The longest delay less rounding, which searches and results are held to; None without a headroom."""
        return np.float64(self.longest_delay * (1 - ROOM_ROUNDING)) if self.needs_room else None

    @functools.cached_property
    def L(self) -> Floats:
        """The dense Laplacian."""
        return np.asarray(self.evaluator.L) if isinstance(self.evaluator, Spectral) else self.network.laplacian()

    @functools.cached_property
    def Lo(self) -> Floats | None:
        """CᵀC, or M B Bᵀ M, which by duality is as loud; None for the defaults."""
        output, noise = self.model[:2]
        if output is None and noise is not None:
            output = np.diag(noise) if noise.ndim == 1 else noise.T
        if output is None:
            return None
        output = output - output.mean(axis=1, keepdims=True)
        return output.T @ output

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """The spectrum of the network as given."""
        return self.start.spectrum or spectrum_of(self.L, self.Lo)

    @property
    def loudness(self) -> float:
        """‖C B‖_F²."""
        (output, noise), n = self.model[:2], self.network.n
        if output is not None:
            return float(
                np.sum((output if noise is None else output * noise if noise.ndim == 1 else output @ noise) ** 2)
            )
        if noise is None:
            return n - 1
        return float(np.sum(noise**2) * (1 - 1 / n) if noise.ndim == 1 else np.sum((noise - noise.mean(axis=0)) ** 2))

    @property
    def hard_limit(self) -> float:
        """The least ρ_ss of any network on these nodes. Past the paper's model, only that no answer comes before τ."""
        return self.tau * self.loudness * (QUIETEST_MODE if self.is_convex else self.model.agent is None)

    def shortest_delay_bound(self, latency: Floats | None) -> float:
        """What is proven past the paper's model, for links of these latencies: no answer comes before the shortest."""
        shortest = float(latency.min()) if latency is not None and self.model.own_latency else 0.0
        return (self.tau + shortest) * self.loudness if self.model.agent is None else 0.0

    def assess(self, network: Network) -> Assessment:
        """Measure another network on these nodes, afresh."""
        if isinstance(self.evaluator, Spectral):
            spectrum = spectrum_of(network.laplacian(), self.Lo)
            return Assessment(spectrum.margin, spectrum.rho(self.tau), spectrum)
        evaluator = self.evaluator_of(network)
        return self._assessed(evaluator, self.tau, *self._margin(evaluator))

    def evaluator_of(self, network: Network) -> Evaluator:
        """The evaluator of another network on these nodes. With no new link, a sparse one keeps its plan and code."""
        if isinstance(self.evaluator, Sparse):
            rows = rows_among(network.edges, self.network.edges)
            if rows.min() >= 0:
                return self.evaluator.with_weights(jax.device_put(np.bincount(rows, network.weights, self.network.m)))
        return self.model.evaluator_of(network)

    def _margin(self, evaluator: Evaluator) -> tuple[float, Spectrum | None]:
        if not isinstance(evaluator, Spectral):
            return float(evaluator.margin()), None
        spectrum = spectrum_of(np.asarray(evaluator.L), self.Lo)
        return spectrum.margin, spectrum

    def _assessed(self, evaluator: Evaluator, tau: float, margin: float, spectrum: Spectrum | None) -> Assessment:
        if spectrum is not None:
            return Assessment(margin, spectrum.rho(tau), spectrum)
        value = np.asarray(evaluator.value(jax.device_put(np.float64(tau))))
        if (doubt := evaluator.doubt(value)) and doubt not in self.notes:
            self.notes.append(doubt)
        return Assessment(margin, float(value))

    def accepts(self, found: Assessment) -> bool:
        """Whether a network is stable, with the headroom."""
        return found.rho < math.inf and (self.guarded_delay is None or found.margin >= float(self.guarded_delay))

    def require_stable(self) -> None:
        """Refuse a network that is unstable as given, or short of headroom."""
        if self.before == math.inf:
            raise InputError(
                f"the network is unstable: tau = {self.tau:.6g} is not below its delay margin {self.start.margin:.6g}, "
                f"and {self.verb} needs a stable start; first sparsify, reweight or rescale it, or lower the delay"
            )
        if not self.accepts(self.start):
            raise self.lack_of_room(self.start, f"{self.verb} cannot win more", "sparsify, rewire, reweight or rescale")

    def lack_of_room(self, found: Assessment, why: str, remedies: str) -> InputError:
        """The error for a network that falls short of the headroom."""
        return InputError(
            f"the network has {100 * (found.margin / self.tau - 1):.3g}% of room in the delay, short of the headroom "
            f"of {100 * self.headroom:.3g}%, and {why}; {remedies} can win it, or ask for less"
        )


def _as_headroom(written: float | str | None) -> float:
    text = written.strip() if isinstance(written, str) else ""
    share = as_number(text[:-1]) / 100 if text.endswith("%") else 0.0 if written is None else as_number(written)
    if not 0 <= share < math.inf or isinstance(written, bool):
        raise InputError(f"headroom must be a share of the delay, zero or more, like 0.5 or 50%, not {written!r}")
    return share
