"""Array-level solvers that run under `jit` and `vmap`."""
