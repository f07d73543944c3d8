"""The gradient and the Hessian in the links' weights, from the inverses that give the value.

One unit of a link adds terms c u vᵀ to Δ, as in `gains.py`. With G = Δ⁻¹, the transfer H = C G B then changes by
-c (C G u)(vᵀG B). For T = VᵀG U and R = VᵀG B Hᴴ C G U, the integrands of terms e and f are

    -2 Re(c_e R_ee)
    2 Re(conj(c_e) c_f ⟨C G u_e, C G u_f⟩ ⟨v_eᵀG B, v_fᵀG B⟩ + c_e c_f (T_ef R_fe + T_fe R_ef))

Sensors add noise at the listeners, in proportion to w². Under packet loss the Hessian is that at today's noise and
prices, which is close enough for Newton's method.
"""

from jaxtyping import Array, Complex, Float

from jaxdelay.compute.arrays import PerLink, matmul
from jaxdelay.compute.backend import xp
from jaxdelay.evaluate.evaluator import Taylor
from jaxdelay.evaluate.frequency.changes import Changes, SparseVector
from jaxdelay.evaluate.frequency.characteristic import Characteristic
from jaxdelay.evaluate.frequency.panels import Panel, sum_over
from jaxdelay.evaluate.frequency.variance import Channel

_ALLOWED = 1e-5
"""The error of a panel. Its estimate is cautious: a search sees about 1e-8 of the value, on half the usual panels."""


def expansion(channel: Channel, links: Changes, bends: PerLink) -> Taylor:
    """ρ_ss to second order in multiples of these changes, whose `squares` are the slopes of their q w².

    `bends` are the second derivatives of those. The slopes hold only for a channel that `is_plain`.
    """
    found = channel.integrate(_ALLOWED)
    derivatives = (
        sum_over(
            channel.mesh_for_derivatives(found, in_delays=False, allowed=_ALLOWED),
            lambda nodes: _on_panel(channel, links, bends, nodes),
        )
        * channel.delta.variance_unit
    )
    hessian = derivatives[1:]
    if channel.levels is not None:
        prices = channel.levels * channel.price_of_scatter * channel.delta.variance_unit
        hessian += xp.diag(
            sum(each * prices[at] for at, each in links._replace(squares=bends).listeners(channel.delta))
        )
    return Taylor(channel.value(found), derivatives[0], hessian)


def _on_panel(channel: Channel, links: Changes, bends: PerLink, nodes: Panel) -> Float[Array, "1+m m"]:
    """The gradient, above the Hessian."""
    delta = channel.delta
    resolvent = delta.resolvent(nodes.s)
    c, us, vs, _ = links.factors(delta, nodes.s)
    G = delta.with_common(resolvent)
    V = _as_columns(delta, vs, G.shape[1])
    U = _as_columns(delta, us, delta.n) * xp.tile(c, (1, len(us)))[:, None, :]
    GU = matmul(G, U)
    CGU = matmul(channel.responses(nodes, resolvent, is_shifted=False), U)
    VG = matmul(V.mT, G)
    VGB = channel.times_noise(VG)
    responses = channel.responses(nodes, resolvent, is_shifted=True)

    T = matmul(V.mT, GU)
    R = matmul(VGB, matmul(channel.times_noise(responses).mT.conj(), CGU))
    squared_change = matmul(CGU.mT.conj(), CGU) * matmul(VGB.conj(), VGB.mT)
    slopes = -2 * matmul(nodes.weight, R.diagonal(0, 1, 2).real)
    half = xp.sum(nodes.weight[:, None, None] * (squared_change + 2 * T * R.mT).real, axis=0)

    # A link with two terms has the sum of their derivatives.
    shape = (len(us), len(links.weights))
    hessian = (half + half.T).reshape(*shape, *shape).sum(axis=(0, 2))
    if channel.levels is not None:
        # Each link's slope of the noise at each node, and its slope of that noise's price.
        places = xp.arange(delta.n, dtype="int32")[:, None]

        def at_listeners(squares: PerLink) -> Float[Array, "n m"]:
            listeners = links._replace(squares=squares).listeners(delta)
            return xp.asarray(sum(xp.where(places == at[None, :], each[None, :], 0) for at, each in listeners))

        of_noise = channel.levels[:, None] * at_listeners(xp.asarray(links.squares))
        of_prices = -2 * xp.sum(nodes.weight[:, None, None] * (matmul(responses.mT.conj(), CGU) * VG.mT).real, axis=0)
        crossed = matmul(of_noise.T, of_prices.reshape(delta.n, *shape).sum(axis=1))
        prices = channel.levels * matmul(nodes.weight, channel.power_of_sources(nodes, responses))
        hessian = hessian + crossed + crossed.T + xp.diag(matmul(prices, at_listeners(bends)))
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
