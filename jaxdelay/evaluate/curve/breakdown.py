"""Where a stable network's ρ_ss comes from, node by node and link by link, given its eigenvectors Q."""

import math

import numpy as np
from jaxtyping import Float

from jaxdelay.evaluate.curve.absent_links import allowed_pairs
from jaxdelay.evaluate.curve.changes import affordable_changes, best_next_leader
from jaxdelay.evaluate.curve.interface import Breakdown, ModalMatrix, Modes, NodePairs, PerMode, PerNode, PerPair
from jaxdelay.evaluate.curve.modes import Basis, covariance_kernel, product, signals_in_modes
from jaxdelay.model.measure import EXACT, SURROGATE
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.progress import report

_NUMBERS_AT_ONCE = 2**22


def node_variances(model: Model, values: PerMode, basis: Basis, tau: float) -> PerNode:
    """The diagonal of Σ."""
    _, noise_gram = _grams(model, basis)
    return np.einsum("ij,ij->i", _covariance_times_basis(model, values, basis, tau, noise_gram), basis)


def break_down(model: Model, modes: Modes, basis: Basis, tau: float) -> Breakdown:
    """Every absent link that may be added is tried."""
    values = modes.values
    output_gram, noise_gram = _grams(model, basis)
    report("finding the variance of each node")
    variance, parts, output_variance = _by_nodes(model, values, basis, tau, noise_gram)

    report("finding the sensitivity of each link")
    # The gradient of ρ_ss in L is kept as its product with Q.
    measure, delay = model.closed_form(tau)
    next_leader = None
    if output_gram is not None and noise_gram is not None:
        rho_tilde = None
        modal_gradient, delay_slope = _coupled_derivatives(values, delay, output_gram, noise_gram)
        gradient = product(basis, modal_gradient)
    else:
        surrogate, surrogate_delay = model.closed_form(tau, SURROGATE)
        rho_tilde = float(modes.visibility @ surrogate.of_mode(values, surrogate_delay))
        delay_slope = 0.0  # with a period, ρ_ss is a step function of τ
        if model.period is None:
            delay_slope = float(modes.visibility @ measure.delay_derivative(values, delay, 1))
        gram = noise_gram if output_gram is None else output_gram
        if gram is None:
            gradient = basis * measure.divided_difference(values, values, delay)
        else:
            gradient = product(basis, gram * measure.divided_difference(values[:, None], values[None, :], delay))
        if model.leaders is not None and len(values) > 1:
            next_leader = best_next_leader(model, modes, basis, tau)

    slopes = _slopes_of_all_pairs(model.network, gradient, basis)
    sensitivity = slopes[tuple(model.network.edges.T)]
    pairs, steepest = _steepest_absent(model, slopes)
    return Breakdown(
        rho_tilde=rho_tilde,
        delay_slope=delay_slope,
        variance=variance,
        parts=parts,
        sensitivity=sensitivity,
        pairs=pairs,
        slopes=steepest,
        exhaustive=True,
        resolution=math.sqrt(np.finfo(model.precision).eps),
        output_variance=output_variance,
        next_leader=next_leader,
        lists_all=len(pairs) < affordable_changes(model) or (model.is_convex and steepest.max() >= 0),
    )


def _grams(model: Model, basis: Basis) -> list[ModalMatrix | None]:
    """QᵀCᵀCQ and QᵀBBᵀQ, each None for the identity."""
    return [None if signal is None else product(signal.T, signal) for signal in signals_in_modes(model, basis)]


def _by_nodes(
    model: Model, values: PerMode, basis: Basis, tau: float, noise_gram: ModalMatrix | None
) -> tuple[PerNode, PerNode, np.ndarray | None]:
    """The diagonals of Σ, of L_o Σ, and of C Σ Cᵀ for a chosen output."""
    half = _covariance_times_basis(model, values, basis, tau, noise_gram)
    variance = np.einsum("ij,ij->i", half, basis)
    output = model.output
    if output is None:
        return variance, variance, None
    products = output * product(product(output, half), basis.T)
    return variance, products.sum(axis=0), products.sum(axis=1)


def _covariance_times_basis(
    model: Model, values: PerMode, basis: Basis, tau: float, noise_gram: ModalMatrix | None
) -> Basis:
    """Σ Q."""
    measure, delay = model.closed_form(tau)
    if noise_gram is None:
        return basis * measure.of_mode(values, delay)
    kernel, _ = covariance_kernel(values, delay, measure)
    return product(basis, kernel * noise_gram)


def _coupled_derivatives(
    values: PerMode, tau: float, output_gram: ModalMatrix, noise_gram: ModalMatrix
) -> tuple[ModalMatrix, float]:
    """The derivatives of Σ_ij output_ij K_ij noise_ij in QᵀLQ and in τ, for the kernel of continuous time."""
    kernel, damping = covariance_kernel(values, tau)
    root = np.sqrt(values)
    omega = np.outer(root, root)
    sine = np.sin(tau * omega)
    # The kernel's partial derivatives: in the angle τω, in ω, and in its first eigenvalue.
    by_angle = (2 * omega * np.cos(tau * omega) * kernel - sine) / damping
    by_omega = tau * by_angle + 2 * sine * kernel / damping
    by_value = by_omega * omega / (2 * values[:, None]) - kernel / damping

    # Where two eigenvalues are close, on the scale on which the kernel varies, the derivative stands in for the
    # divided difference.
    ceiling = EXACT.stability_limit / tau if tau else math.inf
    scale = np.minimum(values, ceiling - values)
    gaps = np.subtract.outer(values, values)
    are_close = np.abs(gaps) <= 1e-5 * scale[:, None]
    differences = product(output_gram * kernel, noise_gram) - product(output_gram, kernel * noise_gram)
    limits = (product(output_gram * by_value, noise_gram) + product(output_gram, (by_value * noise_gram).T)) / 2
    half = np.where(are_close, limits, differences / np.where(are_close, 1, gaps))
    return half + half.T, float(np.sum(output_gram * noise_gram * omega * by_angle))


def _slopes_of_all_pairs(network: Network, gradient: Basis, basis: Basis) -> Float[np.ndarray, "n n"]:
    """bᵀ (gradient Qᵀ) b for each pair of nodes, built in place."""
    slopes = -2 * product(gradient, basis.T)
    diagonal = slopes.diagonal() / -2
    slopes += diagonal[:, None]
    slopes += diagonal[None, :]

    # The ends of a heavy link move as one, and the sum above cancels. Differences of their rows do not.
    first, second = network.edges.T
    size_of_terms = np.abs(diagonal[first]) + np.abs(diagonal[second])
    cancelled = network.edges[np.abs(slopes[first, second]) < 1e-7 * size_of_terms]
    block = max(1, _NUMBERS_AT_ONCE // network.n)
    for start in range(0, len(cancelled), block):
        i, j = cancelled[start : start + block].T
        slopes[i, j] = np.einsum("ij,ij->i", gradient[i] - gradient[j], basis[i] - basis[j])
    return slopes


def _steepest_absent(model: Model, slopes: Float[np.ndarray, "n n"]) -> tuple[NodePairs, PerPair]:
    """The absent links whose slopes are lowest, as many as can be tried whole. It overwrites `slopes`."""
    network = model.network
    slopes[~allowed_pairs(model)] = np.inf
    count = min(affordable_changes(model), slopes.size)
    # The lowest entries lie in the rows with the lowest minima, so only those rows are searched.
    rows = np.sort(np.argsort(slopes.min(axis=1), kind="stable")[:count])
    lowest = np.sort(np.argpartition(slopes[rows], count - 1, axis=None)[:count])
    first = rows[lowest // network.n]
    second = lowest % network.n
    steepest = slopes[first, second]
    is_absent = steepest < np.inf
    return np.column_stack([first, second])[is_absent], steepest[is_absent]
