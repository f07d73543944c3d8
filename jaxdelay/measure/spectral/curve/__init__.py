"""The curve of the dense evaluator: one decomposition answers for every delay. On a CPU, nothing compiles for it."""

from jaxdelay.measure.spectral.curve.closed_form import SpectralCurve, curve_of

__all__ = ["SpectralCurve", "curve_of"]
