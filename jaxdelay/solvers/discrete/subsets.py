"""Exhaustive search: subsets of the candidates, scored in batches."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxdelay.measure.arrays import Square
from jaxdelay.measure.spectral.derivatives import evaluate
from jaxdelay.measure.spectral.forms import leaves_room
from jaxdelay.measure.spectral.matrices import laplacian
from jaxdelay.measure.spectral.screening import screen
from jaxdelay.measure.spectral.spectrum import is_stable
from jaxdelay.solvers.discrete.space import Inverses, Space

Ends = Int[Array, "k subsets"]
Amounts = Float[Array, "k subsets"]


@jax.jit
def subset_changes(space: Space, i: Ends, j: Ends, amounts: Amounts) -> Float[Array, " subsets"]:
    """The change in ρ from each column of links, for amounts of one sign and a space that holds `Inverses`.

    The engine's updates run on the small matrices of mutual forms within a subset, so the cost is free of n.
    """
    assert isinstance(space.L, Inverses)
    terms, factors = space.term_count, space.measure.stacked_terms(space.tau).factor

    def mutual(matrices: list[Square]) -> Float[Array, "p k k subsets"]:
        a, b, c, d = i[:, None], j[:, None], i[None], j[None]
        return jnp.stack([X[a, c] - X[a, d] - X[b, c] + X[b, d] for X in matrices])

    def apply(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, B, change = state
        couplings = jnp.stack(space.couplings(amounts[t]))
        slack = 1 + couplings * A[:, t, t]
        allowed = leaves_room(slack[0], slack[space.margin_guard]) & (
            slack[space.bridge_guard] > space.least_tree_ratio
        )
        alpha = couplings / slack
        fall = alpha[:terms] * B[:, t, t]
        u, scaled = A[:, t], alpha[:, None] * A[:, t]
        half = scaled[:terms, :, None] * (B[:, t] - fall[:, None] * u[:terms] / 2)[:, None]
        change = jnp.where(allowed & (change < jnp.inf), change - jnp.sum(factors[:, None] * fall, axis=0), jnp.inf)
        return A - scaled[:, :, None] * u[:, None], B - half - half.swapaxes(1, 2), change

    seen = 2 if space.Lo is None else space.Lo[i, i] + space.Lo[j, j] - 2 * space.Lo[i, j]
    linear = space.measure.polynomial(space.tau, 0, jnp.sum(amounts * seen, axis=0))
    return jax.lax.fori_loop(0, len(amounts), apply, (mutual(space.L.resolvents), mutual(space.L.sandwiches), linear))[
        2
    ]


@jax.jit
def subset_values(space: Space, i: Ends, j: Ends, amounts: Amounts) -> Float[Array, " subsets"]:
    """ρ with each column of links applied, by one decomposition each. It needs no stable network to start from."""
    base = space.L
    assert not isinstance(base, Inverses)

    def value(i: Array, j: Array, amounts: Array) -> Array:
        safe, spectrum = screen(base + laplacian(len(base), jnp.stack([i, j], 1), amounts), space.tau, space.node_count)
        has_room = space.longest_delay is None or is_stable(spectrum.values[-1], space.longest_delay)
        value = evaluate(space.measure, 0, spectrum, safe.L, safe.tau, space.Lo)
        return jnp.where(safe.finite & has_room, value, jnp.inf)

    return jax.vmap(value, in_axes=1)(i, j, amounts)
