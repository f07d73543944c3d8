"""Which motions are drift: those that all nodes share, and that no output sees. They are the common zeros of Δ(s) 1.

Entry i of Δ(s) 1 is a_i(s), and what the agent's links make of a common motion. That is nothing, unless it keeps a
headway, or sets old news against its fresh state. Such a link *holds* the motion: it adds k_i(s) times a multiple of s.

So agents with one a, but for a factor, drift *freely* at each of its roots while no link holds them. Any others drift
only at s = 0, as often as every entry has that root.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Edges, Flag, eps_of
from jaxdelay.compute.backend import xp
from jaxdelay.evaluate.frequency.loop import Coefficients, Polynomials

NEVER = 1000
"""The power of s at which a link holds, if it does not."""


class Drift(NamedTuple):
    """σ(s) is a(s) if it `is_free`, and else s to this `power`."""

    is_free: Flag
    power: Int[Array, ""]

    def polynomial(self, a: Polynomials) -> Coefficients:
        """σ."""
        monomial = xp.arange(len(a), dtype="int32") == self.power
        return xp.where(self.is_free, a[:, 0], monomial.astype(a.dtype))


def are_alike(a: Polynomials) -> Flag:
    """Whether polynomials that end with 1 are the same, but for the rounding of that division."""
    return xp.all(abs(a - a[:, :1]) <= 8 * eps_of(a) * abs(a[:, :1]))


def lowest_powers(polynomials: Polynomials) -> Int[Array, " agents"]:
    """How often each has the root 0."""
    return xp.where(polynomials != 0, xp.arange(len(polynomials), dtype="int32")[:, None], NEVER).min(axis=0)


def holding_powers(
    k: Polynomials, headway: Float[Array, " agents"] | None, ends: Edges, is_stale: Bool[Array, " m"], directed: bool
) -> Int[Array, " m"]:
    """The lowest power of s that each link adds to Δ(s) 1. It `is_stale` if its news is older than the own state."""
    listeners = (ends[:, 1:] if directed else ends) % k.shape[1]  # like agents share a column
    holds = is_stale[:, None] if headway is None else is_stale[:, None] | (headway[listeners] > 0)
    return xp.where(holds, 1 + lowest_powers(k)[listeners], NEVER).min(axis=1)
