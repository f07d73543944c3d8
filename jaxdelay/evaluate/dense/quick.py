"""The answers of the dense evaluator for a member of a stack, from `products.py`. Each says whether it is sure."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.compute.arrays import Edges, Flag, Scalar, Square
from jaxdelay.compute.backend import materialised
from jaxdelay.evaluate.dense.matrices import forms_of
from jaxdelay.evaluate.dense.products import Inverted, fastest_mode
from jaxdelay.evaluate.resolvents import AtDelay, Forms, margin_from
from jaxdelay.model.signal import screened

if TYPE_CHECKING:
    from jaxdelay.evaluate.dense.evaluator import Dense


def verdict(member: "Dense", tau: Scalar) -> tuple[Flag, Flag]:
    """Whether it is valid, connected and stable."""
    found, _ = _inverted(member, tau)
    return found.is_finite, found.is_sure


def value(member: "Dense", tau: Scalar) -> tuple[Scalar, Flag]:
    found, member = _inverted(member, tau)
    return jnp.where(found.is_finite, found.value(member.gram), jnp.inf), found.is_sure


def covariance(member: "Dense", tau: Scalar) -> tuple[Square, Flag]:
    """Under the default noise."""
    found, _ = _inverted(member, tau)
    return jnp.where(found.is_finite, found.subspace.centred(found.of_modes()), jnp.inf), found.is_sure


def forms(member: "Dense", tau: Scalar, ends: Edges) -> tuple[tuple[AtDelay, Forms], Flag]:
    found, member = _inverted(member, tau)
    signal = member.signal
    at = AtDelay(found.measure, signal, member.system.branches(), found.is_finite)
    resolvents = jnp.where(found.is_finite, found.resolvents(), 0)
    resistance, biharmonic = jax.vmap(forms_of, (0, None, None))(resolvents, member.gram, ends)
    return (at, Forms(resistance, biharmonic, signal.across(ends))), found.is_sure


def margin(member: "Dense") -> tuple[Scalar, Flag]:
    L, is_valid = member.checked_matrix()
    fastest, is_sure = fastest_mode(L)
    # Only negative weights could hide a negative eigenvalue.
    beside = jnp.where(np.eye(member.n, dtype=bool), 0, L)
    is_sure &= is_valid & (beside <= 0).all() & (member.system.weights >= 0).all()
    return margin_from(member.system.clock, fastest, is_valid), is_sure


def _inverted(member: "Dense", tau: Scalar) -> tuple[Inverted, "Dense"]:
    """And the member with its output and its noise as `screened` leaves them."""
    subspace = member.system.subspace
    L, is_valid = member.checked_matrix()
    if member.laplacian is not None:  # a derivative in a matrix counts only the part that acts on disagreement
        fixed = jax.lax.stop_gradient(L)
        L = fixed + subspace.centred(L - fixed)
    output, noise, is_sound = screened(member.output, member.noise, subspace)
    found = Inverted.of(materialised(L), member.measure(tau), subspace, is_valid & is_sound)
    return found, member.seeing(output, noise)
