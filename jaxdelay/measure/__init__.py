"""Pure JAX functions of a Laplacian: values, derivatives, bounds, covariance."""
