"""Sweeps: a config becomes tasks, which run in this process or on Dask, and their results become one table."""
