"""A network with no delay at all: how fast it diverges, and whether it only seems to."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool

from jaxdelay.compute.arrays import Scalar
from jaxdelay.compute.backend import matmul, xp
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.connectivity import adjacency
from jaxdelay.evaluate.frequency.radius import log_norm_of_high_power
from jaxdelay.evaluate.frequency.variance import Channel, is_hurwitz

_TIME_STEP = 1 / 8
_SQUARINGS = 24
_TILT = 0.01


class Blur(NamedTuple):
    """Whether rounding spoils ρ_ss, and whether it hides a stability that the agents would have at a common gain."""

    spoils_value: Bool[Array, ""]
    hides_stability: Bool[Array, ""]


def blur(delta: Characteristic) -> Blur:
    """From the integral with the default output and noise, which see every mode."""
    channel = Channel.of(delta, None, None)
    error, decided = channel.accuracy(channel.integrate())
    closed_loop = delta.a + delta.degrees.max() * xp.pad(delta.k, (0, len(delta.a) - len(delta.k)))
    return Blur(~decided | (error > float(xp.finfo(error.dtype).eps) ** 0.3), ~decided & is_hurwitz(closed_loop))


def growth_rate(delta: Characteristic) -> Scalar:
    """The largest Re s + |Im s|/100 among the roots, in the system's units, from a high power of the transition matrix.

    The part in Im s sets a conjugate pair apart. Together they would beat, and the derivative would beat with them.
    """
    dtype = delta.tau.dtype
    links = adjacency(delta.n, delta.edges, delta.weights, delta.directed)
    degrees = links.sum(axis=1) if delta.feeds is None else links.sum(axis=1) + delta.feeds
    laplacian = xp.diag(degrees) - xp.where(delta.together, links, 0)
    # Disagreement lives on the moving nodes, less the average of the roots if that drifts.
    projector = xp.diag(delta.moving.astype(dtype))
    if delta.drifts:
        roots = delta.together[delta.root].astype(dtype)
        projector = projector - xp.outer(roots, roots) / xp.maximum(roots.sum(), 1)

    # Each agent's state is x and its derivatives, of which the last is driven.
    degree = len(delta.a) - 1
    last = xp.eye(degree, dtype=dtype)[-1]
    alone = xp.eye(degree, k=1, dtype=dtype) - xp.outer(last, delta.a[:-1])
    coupling = xp.outer(last, xp.pad(delta.k, (0, degree - len(delta.k))))
    A = xp.kron(projector, alone) - xp.kron(matmul(projector, matmul(laplacian, projector)), coupling)

    # No unstable root lies past |s| = 1, so a few terms of the exponential's series are enough.
    step = delta.as_complex(A) * (_TIME_STEP * (1 - 1j * _TILT))
    identity = delta.as_complex(xp.kron(projector, xp.eye(degree, dtype=dtype)))
    transition = identity
    for order in (3, 2, 1):
        transition = identity + matmul(step, transition) / order
    rate = log_norm_of_high_power(transition[None], _SQUARINGS)[0] / (_TIME_STEP * 2**_SQUARINGS)
    return rate * delta.frequency_unit
