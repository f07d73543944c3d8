"""The settings that commands and sweep configs share. Importing them loads no NumPy, JAX or pydantic."""
