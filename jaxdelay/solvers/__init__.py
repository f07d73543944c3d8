"""Search and optimisation in pure JAX. They know no labels, and run under `jit` and `vmap`."""
