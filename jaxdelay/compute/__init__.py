"""How arrays are computed on: where work runs, its loops, its factorisations and its derivatives."""
