"""The array functions, over three ways to evaluate them: `spectral`, `sparse` and `frequency`."""
