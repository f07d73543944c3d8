"""Every factorisation that JAX runs for the package. Nothing else may call JAX's own.

In jaxlib 0.10 and 0.11.0, a batched LAPACK call waits on the pool of threads that runs it, so two at once can wait for
each other for ever. So on a CPU each routine here takes its matrices one at a time. Other devices get the whole batch.
A batch of small matrices is inverted by products, on every device.

Each is a primitive, since no transformation can then look inside it and batch the call again. Its derivatives are
products, which need no LAPACK.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdelay.compute.arrays import Square, matmul
from jaxdelay.compute.backend import on_host, xp
from jaxdelay.compute.loops import repeat

_SQUARINGS = 8
_MANY = 8  # matrices
_SMALL = 64  # rows; more would take long to compile
_SWEPT = 8  # rows, up to which elimination is quicker than halving
_WHOLE = 256  # rows, up to which a matrix is not halved
_WHOLE_ON_THE_HOST = 64  # NumPy has no triangular inverse, and its general one takes six times the work

Routine = Callable[[Array], Sequence[Array]]
"""Takes a matrix with any leading axes, which each result has too."""
Derivative = Callable[[Sequence[Array], Array], Sequence[Array]]
"""From a routine's results and a change in its matrix, the change in each result."""


def _guarded(derivative: Derivative | None = None, of_many: Routine | None = None) -> Callable[[Routine], Routine]:
    """Make a routine safe to batch. Without a `derivative`, its matrix must come through `stop_gradient`.

    `of_many` does the same for many small matrices, with no LAPACK.
    """

    def guard(routine: Routine) -> Routine:
        primitive = Primitive(f"jaxdelay_{routine.__name__}")
        primitive.multiple_results = True
        jitted = jax.jit(primitive.bind)

        def run(matrices: Array) -> Sequence[Array]:
            with jax.disable_jit(False):  # or it would call itself
                return jitted(matrices)

        def over_a_batch(_axis: object, arguments: Sequence[Array], axes: Sequence[int | None]) -> tuple[Any, Any]:
            if axes[0] is None:
                results = primitive.bind(*arguments)
                return results, [None] * len(results)
            results = primitive.bind(jnp.moveaxis(arguments[0], axes[0], 0))
            return results, [0] * len(results)

        def with_changes(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
            assert derivative is not None, f"{routine.__name__} has no derivative"
            results = primitive.bind(*primals)
            return results, list(derivative(results, tangents[0]))

        def or_by_products(general: Routine, matrices: Array) -> Sequence[Array]:
            count = math.prod(matrices.shape[:-2])  # which is a symbol in a function exported for any length
            are_many = isinstance(count, int) and count >= _MANY and matrices.shape[-1] <= _SMALL
            return _by_device(of_many if of_many and are_many else general, matrices)

        primitive.def_impl(run)
        primitive.def_abstract_eval(lambda matrices: jax.make_jaxpr(partial(_by_device, routine))(matrices).out_avals)
        batching.fancy_primitive_batchers[primitive] = over_a_batch
        ad.primitive_jvps[primitive] = with_changes
        mlir.register_lowering(primitive, mlir.lower_fun(partial(or_by_products, routine)))
        on_a_cpu = partial(or_by_products, partial(_in_turn, routine))
        mlir.register_lowering(primitive, mlir.lower_fun(on_a_cpu), platform="cpu")
        return primitive.bind

    return guard


def _by_device(routine: Routine, matrices: Array) -> Sequence[Array]:
    """No loop or factorisation runs along an axis that is explicitly shared, so each device takes its part."""
    sharding = jax.typeof(matrices).sharding
    if not any(sharding.spec[:-2]):
        return routine(matrices)
    parts = jax.P(*sharding.spec[:-2])
    return jax.shard_map(routine, mesh=sharding.mesh, in_specs=parts, out_specs=parts, check_vma=False)(matrices)


def _in_turn(routine: Routine, matrices: Array) -> Sequence[Array]:
    if matrices.ndim == 2:
        return routine(matrices)
    # In one array no result can be pruned, so XLA still merges two loops over the same matrices.
    packed = jax.lax.map(lambda one: jnp.concatenate([each.ravel() for each in _in_turn(routine, one)]), matrices)
    shapes = [each.shape for each in jax.eval_shape(routine, matrices)]
    ends = np.cumsum([math.prod(shape[1:]) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(jnp.split(packed, ends[:-1], axis=1), shapes, strict=True)]


@_guarded()
def eigh(matrices: Array) -> Sequence[Array]:
    """The rising eigenvalues and the eigenvectors of a symmetric matrix, of which the lower half is read."""
    vectors, values = jax.lax.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


@_guarded()
def singular_rows(matrices: Array) -> Sequence[Array]:
    """The falling singular values, and the right singular vectors as rows."""
    _, values, rows = jax.lax.linalg.svd(matrices)
    return values, rows


@_guarded()
def tridiagonal(matrices: Array) -> Sequence[Array]:
    """The diagonal, and the entries beside it, of a tridiagonal matrix with the eigenvalues of a symmetric one."""
    return jax.lax.linalg.tridiagonal(matrices)[1:3]


def _change_in_inverse_factor(results: Sequence[Array], change: Array) -> Sequence[Array]:
    """dW = -Φ(W dA Wᵀ) W, where Φ keeps the lower half and halves the diagonal."""
    (factor,) = results
    whitened = matmul(factor, matmul((change + change.mT) / 2, factor.mT))
    lower_half = (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2
    return (-matmul(lower_half, factor),)


def _by_halves(matrices: Array, of_half: Callable[[Array], Array]) -> Array:
    """The inverse factor, from those of the first half and of its Schur complement."""
    half = matrices.shape[-1] // 2
    first = of_half(matrices[..., :half, :half])
    coupling = matmul(matrices[..., half:, :half], first.mT)
    second = of_half(matrices[..., half:, half:] - matmul(coupling, coupling.mT))
    corner = -matmul(second, matmul(coupling, first))
    upper = xp.concatenate([first, xp.zeros_like(corner.mT)], axis=-1)
    return xp.concatenate([upper, xp.concatenate([corner, second], axis=-1)], axis=-2)


def _by_products(matrices: Array) -> Array:
    """The inverse factors of a batch. Each is NaN from its first pivot that is not positive."""
    n = matrices.shape[-1]
    if n > _SWEPT:
        return _by_halves(matrices, _by_products)
    # With the batch as the last axis, each step is a few long vector operations.
    batch_last = jnp.moveaxis(matrices, (-2, -1), (0, 1))
    places = jax.lax.broadcasted_iota("int32", batch_last.shape[1:], 0)

    def eliminate(k: Array, work: Array) -> Array:
        """The column that it clears takes that of the inverse of the unit factor."""
        row = jax.lax.dynamic_index_in_dim(work, k, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k)
        multiples = jnp.where(places > k, row / jnp.where(pivot > 0, pivot, jnp.nan), 0)
        cleared = jnp.where((places > k)[:, None] & (places == k)[None], 0, work)
        return cleared - multiples[:, None] * jnp.where(places == k, 1, row)[None]

    swept = jnp.moveaxis(jax.lax.fori_loop(np.int32(0), np.int32(n - 1), eliminate, batch_last), (0, 1), (-2, -1))
    pivots = swept.diagonal(axis1=-2, axis2=-1)[..., None]
    unit_factor = jnp.where(jnp.broadcast_to(np.eye(n, dtype=bool), swept.shape), 1, jnp.tril(swept))
    return unit_factor * jax.lax.rsqrt(jnp.where(pivots > 0, pivots, jnp.nan))


@_guarded(_change_in_inverse_factor, lambda matrices: (_by_products(matrices),))
def inverse_factor(matrices: Array) -> Sequence[Array]:
    """Just the lower triangular W with WᵀW = A⁻¹. It is NaN unless A is positive definite."""
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return (jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True),)


def _change_in_inverse(results: Sequence[Array], change: Array) -> Sequence[Array]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹ and d log det A = Tr[A⁻¹ dA]."""
    inverse, _ = results
    return -matmul(matmul(inverse, change), inverse), jnp.sum(inverse.mT * change, axis=(-2, -1))


@_guarded(_change_in_inverse)
def inverse_and_log_det(matrices: Array) -> Sequence[Array]:
    """Both from one LU factorisation. A singular matrix gives NaN, and so may the logarithm unless it is complex."""
    lu, swaps, permutation = jax.lax.linalg.lu(matrices)
    permuted_identity = jax.nn.one_hot(permutation, matrices.shape[-1], dtype=lu.dtype)
    halfway = jax.lax.linalg.triangular_solve(lu, permuted_identity, left_side=True, lower=True, unit_diagonal=True)
    inverse = jax.lax.linalg.triangular_solve(lu, halfway, left_side=True)

    # Each swap of two rows changes the determinant's sign.
    pivots = jnp.diagonal(lu, axis1=-2, axis2=-1)
    stays = swaps == jax.lax.broadcasted_iota(swaps.dtype, swaps.shape, swaps.ndim - 1)
    return inverse, jnp.log(jnp.where(stays, pivots, -pivots)).sum(axis=-1)


def inverse_cholesky(matrix: Square, splits: int = 3) -> Square:
    """The lower triangular W with WᵀW = matrix⁻¹, or NaN. Halving turns most of the work into fast matrix products."""
    n = len(matrix)
    if on_host() and n <= _WHOLE_ON_THE_HOST:
        try:
            return xp.tril(xp.linalg.inv(xp.linalg.cholesky(matrix)))
        except np.linalg.LinAlgError:
            return xp.full_like(matrix, np.nan)
    if not on_host() and (n <= _WHOLE or not splits):
        return inverse_factor(matrix)[0]
    return _by_halves(matrix, partial(inverse_cholesky, splits=splits - 1))


def symmetric_eigen(matrix: Square) -> Sequence[Array]:
    """`eigh`, also where NumPy stands in. That would raise for a matrix that is not finite, so it gets zeros."""
    return xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0)) if on_host() else eigh(matrix)


def log_norm_of_high_power(matrices: Array, squarings: int = 12) -> Array:
    """That of each matrix's power 2^squarings, or a little more. If it is negative, the spectral radius is below 1."""
    dtype = matrices.real.dtype

    def square(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        # The scale is kept apart, as a logarithm, so that nothing overflows.
        power, log_scale = pair
        norm = xp.sqrt((power.real**2 + power.imag**2).sum(axis=(1, 2))) + xp.finfo(dtype).tiny ** 0.5
        normalised = power * (1 / norm).astype(power.dtype)[:, None, None]
        return matmul(normalised, normalised), 2 * (log_scale + xp.log(norm))

    return repeat(squarings, square, (matrices, xp.zeros(len(matrices), dtype)))[1]


def largest_eigenvalue(matrices: Array) -> Array:
    """Of all these symmetric matrices, or NaN. Compiled, it is a bound from above, within about 1% of their norm.

    JAX has no way to the eigenvalues alone, and a few products take less time than its decomposition.
    """
    if on_host():
        return xp.linalg.eigvalsh(matrices).max() if xp.isfinite(matrices).all() else xp.array(np.nan, matrices.dtype)
    shifts = xp.sqrt((matrices**2).sum(axis=(1, 2)))  # after which no eigenvalue is negative
    shifted = matrices + shifts[:, None, None] * xp.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
    return xp.max(xp.exp(log_norm_of_high_power(shifted, _SQUARINGS) / 2**_SQUARINGS) - shifts)
