"""ρ_ss against the delay, and its breakdown by nodes and links."""

from jaxdelay.measure.curve.choosing import (
    curve_for,
    curve_with_modes,
    failures_of,
    has_closed_form,
    has_spare,
    has_spectrum,
)
from jaxdelay.measure.curve.evaluated import EvaluatedCurve, curve_of
from jaxdelay.measure.curve.interface import Breakdown, Curve, Modes

__all__ = [
    "Breakdown",
    "Curve",
    "EvaluatedCurve",
    "Modes",
    "curve_for",
    "curve_of",
    "curve_with_modes",
    "failures_of",
    "has_closed_form",
    "has_spare",
    "has_spectrum",
]
