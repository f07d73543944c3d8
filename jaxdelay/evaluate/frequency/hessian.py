"""The gradient and the Hessian in the links' weights, from the inverses that give the value.

One unit of a link adds terms c u vᵀ to Δ, as in `gains.py`. With G = Δ⁻¹, the transfer H = C G B then changes by
-c (C G u)(vᵀG B). For T = VᵀG U and R = VᵀG B Hᴴ C G U, the integrands of terms e and f are

    -2 Re(c_e R_ee)
    2 Re(conj(c_e) c_f ⟨C G u_e, C G u_f⟩ ⟨v_eᵀG B, v_fᵀG B⟩ + c_e c_f (T_ef R_fe + T_fe R_ef))
"""

from jaxtyping import Array, Complex, Float

from jaxdelay.compute.arrays import matmul
from jaxdelay.compute.backend import xp
from jaxdelay.evaluate.evaluator import Taylor
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.gains import Changes, SparseVector
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.variance import Channel

_ALLOWED = 1e-5
"""The error of a panel. Its estimate is cautious: a search sees about 1e-8 of the value, on half the usual panels."""


def expansion(channel: Channel, links: Changes) -> Taylor:
    """ρ_ss to second order in multiples of these changes."""
    found = channel.integrate(_ALLOWED)
    derivatives = (
        sum_over(
            channel.mesh_for_derivatives(found, in_delays=False, allowed=_ALLOWED),
            lambda nodes: _on_panel(channel, links, nodes),
        )
        * channel.delta.variance_unit
    )
    return Taylor(channel.value(found), derivatives[0], derivatives[1:])


def _on_panel(channel: Channel, links: Changes, nodes: Panel) -> Float[Array, "1+m m"]:
    """The gradient, above the Hessian."""
    delta = channel.delta
    resolvent = delta.resolvent(nodes.s)
    c, us, vs, _ = links.factors(delta, nodes.s)
    G = resolvent.relative
    if delta.sees_drift:
        G = xp.concatenate([G, resolvent.common[:, None]], axis=1)
    V = _as_columns(delta, vs, G.shape[1])
    GU = matmul(G, _as_columns(delta, us, delta.n)) * xp.tile(c, (1, len(us)))[:, None, :]
    CGU = channel.times_output(channel.observed(nodes, GU[:, : delta.n]))
    VGB = channel.times_noise(matmul(V.mT, G))

    T = matmul(V.mT, GU)
    R = matmul(VGB, matmul(channel.transfer(nodes, resolvent).mT.conj(), CGU))
    squared_change = matmul(CGU.mT.conj(), CGU) * matmul(VGB.conj(), VGB.mT)
    slopes = -2 * matmul(nodes.weight, R.diagonal(0, 1, 2).real)
    half = xp.sum(nodes.weight[:, None, None] * (squared_change + 2 * T * R.mT).real, axis=0)

    # A link with two terms has the sum of their derivatives.
    shape = (len(us), len(links.weights))
    hessian = (half + half.T).reshape(*shape, *shape).sum(axis=(0, 2))
    return xp.concatenate([slopes.reshape(shape).sum(axis=0)[None], hessian])


def _as_columns(delta: Characteristic, vectors: list[SparseVector], rows: int) -> Complex[Array, "#s rows terms"]:
    """The first vector of every link, and then any second."""
    places = xp.arange(rows, dtype="int32")[:, None]

    def laid_out(vector: SparseVector) -> Array:
        entries = (
            delta.as_complex(places == position[None, :])[None]
            * xp.atleast_2d(delta.as_complex(xp.asarray(value)))[:, None]
            for position, value in vector
        )
        return xp.asarray(sum(entries))

    return xp.concatenate(xp.broadcast_arrays(*map(laid_out, vectors)), axis=2)
