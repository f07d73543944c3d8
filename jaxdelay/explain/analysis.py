"""All that one decomposition says about a network: how good it is, who strays, and what could help."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxdelay.devices import PRECISIONS, check_memory
from jaxdelay.errors import InputError, check_choice
from jaxdelay.measure.inputs import as_noise, as_output
from jaxdelay.measure.limits import QUIETEST_MODE
from jaxdelay.measure.poles import HALF_PI, SURROGATE
from jaxdelay.measure.spectral.evaluator import Spectral
from jaxdelay.measure.spectral.lambert import mode_rates
from jaxdelay.measure.spectral.screening import screen
from jaxdelay.network import Network, as_network
from jaxdelay.network.delay import Delay

_LINKS_NAMED = 3


class Advice(NamedTuple):
    """Whether a remedy can help, and where: up to three links, as (source, target, dρ_ss/dw), the most promising first.

    A remedy that cannot help is ruled out by convexity, for any number of links. One that can is sure to help in
    small amounts; a whole link may overshoot.
    """

    can_help: bool
    links: tuple[tuple[Any, Any, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Analysis:
    """A network at one delay. If it is unstable, the measures and the arrays are +inf.

    Attributes:
        hard_limit: the least ρ_ss on these nodes; 0 with both an output and uneven noise, where none is known.
        settling_rate: how fast disagreement dies without noise. It is negative for an unstable network.
        variance: of each node's deviation from the average.
        share: each node's part of ρ_ss, (L_o Σ)_ii / ρ_ss. They sum to 1.
        sensitivity: dρ_ss/dw of each link, in the order of `network.edges`.
        advice: for "grow", "sparsify" and "reweight".
    """

    network: Network
    tau: float
    delay_margin: float
    stable: bool
    rho_ss: float
    rho_tilde: float | None
    hard_limit: float
    delay_slope: float
    settling_rate: float
    eigenvalues: NDArray[Any] = field(repr=False)
    variance: NDArray[Any] = field(repr=False)
    share: NDArray[Any] = field(repr=False)
    sensitivity: NDArray[Any] = field(repr=False)
    advice: dict[str, Advice] = field(repr=False)


def analyze(
    net: Any,
    tau: float | str,
    *,
    output: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    precision: str = "float64",
) -> Analysis:
    """Measure a network, stable or not, and say which remedies can help. The arguments are as in `grow`."""
    check_choice("precision", precision, PRECISIONS)
    network, delay = as_network(net), Delay.parse(tau)
    with jax.enable_x64(precision == "float64"):
        check_memory(10 * network.n**2, "use a smaller network")
        model = as_output(output, network.n, float), as_noise(noise, network.n, float)
        found = jax.device_get(_measure(network.laplacian().astype(precision), *delay, *model))
    if not found["connected"]:
        raise InputError(f"the weights span too many decades for {precision}; raise the faintest ones or drop them")
    stable, slopes = bool(found["rho_ss"] < np.inf), found["slopes"]
    numbers = {name: float(found[name]) for name in ("rho_ss", "hard_limit", "delay_slope", "settling_rate")}
    margin = float(HALF_PI / found["eigenvalues"][-1])
    return Analysis(
        network,
        delay.resolve(margin),
        margin,
        stable,
        rho_tilde=float(found["rho_tilde"]) if "rho_tilde" in found else None,
        eigenvalues=found["eigenvalues"],
        variance=found["variance"],
        share=found["share"],
        sensitivity=slopes[tuple(network.edges.T)],
        advice=_advise(network, slopes, numbers["rho_ss"]) if stable else _advise_unstable(network),
        **numbers,
    )


@jax.jit
def _measure(L: Array, amount: Array, relative: Array, output: Array | None, noise: Array | None) -> dict[str, Array]:
    evaluator, undelayed = Spectral(output, noise, L), screen(L, jnp.zeros((), L.dtype))
    values = undelayed[1].values
    tau = jnp.where(relative, amount * HALF_PI / values[-1], amount)
    safe, _, Lo, driven = evaluator.screened(tau)
    value, (gradient, delay_slope) = jax.value_and_grad(lambda L, tau: Spectral(output, noise, L).value(tau), (0, 1))(
        L, tau
    )
    sigma = evaluator.covariance(tau)
    parts = sigma.diagonal() if Lo is None else jnp.sum(Lo * sigma, axis=1)
    found = {
        "connected": undelayed[0].finite,
        "eigenvalues": values,
        "rho_ss": value,
        "hard_limit": jnp.zeros_like(value),
        "delay_slope": safe.or_else(delay_slope),
        "settling_rate": mode_rates(values, tau).min(),
        "variance": safe.or_else(sigma.diagonal()),
        "share": safe.or_else(parts / jnp.where(value > 0, value, 1)),
        "slopes": safe.or_else(gradient.diagonal()[:, None] + gradient.diagonal()[None, :] - gradient - gradient.T),
    }
    if output is None or noise is None:
        seen = Lo if noise is None else driven
        found["hard_limit"] = tau * QUIETEST_MODE * (len(L) - 1 if seen is None else seen.trace())
        found["rho_tilde"] = evaluator.value(tau, SURROGATE)
    return found


def _advise(network: Network, slopes: NDArray[Any], rho: float) -> dict[str, Advice]:
    edges, weights = network.edges, network.weights
    noise_floor = np.sqrt(np.finfo(slopes.dtype).eps) * rho / weights.sum()
    present, absent = slopes[tuple(edges.T)], np.triu(slopes, 1)
    absent[tuple(edges.T)] = 0

    def named(pairs: NDArray[Any]) -> tuple[tuple[Any, Any, float], ...]:
        return tuple((network.nodes[i], network.nodes[j], float(slopes[i, j])) for i, j in pairs)

    to_add = np.transpose(np.divmod(_most_negative(absent.ravel(), noise_floor), network.n))
    to_remove = edges[_most_negative(np.where(_bridges(network), 0, -present), noise_floor)]
    # The duality gap: what moving all the weight to the steepest link, or dropping it, gains to first order.
    gap = present @ weights - weights.sum() * min(0, present.min())
    movable = gap > max(1e-6 * rho, noise_floor * weights.sum())
    return {
        "grow": Advice(len(to_add) > 0, named(to_add)),
        "sparsify": Advice(len(to_remove) > 0, named(to_remove)),
        "reweight": Advice(
            bool(movable), named(edges[np.unique([present.argmin(), present.argmax()])]) if movable else ()
        ),
    }


def _advise_unstable(network: Network) -> dict[str, Advice]:
    return {"grow": Advice(False), "sparsify": Advice(network.m >= network.n), "reweight": Advice(True)}


def _most_negative(values: NDArray[Any], floor: float) -> NDArray[np.int64]:
    lowest = np.argpartition(values, min(_LINKS_NAMED, len(values) - 1))[:_LINKS_NAMED]
    lowest = lowest[np.lexsort((lowest, values[lowest]))]
    return lowest[values[lowest] < -floor]


def _bridges(network: Network) -> NDArray[np.bool_]:
    import networkx as nx

    pairs = network.edges.tolist()
    bridges = set(map(frozenset, nx.bridges(nx.Graph(map(tuple, pairs)))))
    return np.array([frozenset(pair) in bridges for pair in pairs])
