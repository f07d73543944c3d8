"""Many designs at once."""

from jaxdelay.measure.batching import compiled, together

__all__ = ["compiled", "together"]
