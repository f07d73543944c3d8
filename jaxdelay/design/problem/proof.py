"""What a design may claim. A bound that its own result refutes is a fault, so it is told and never trimmed to fit."""

import math
import warnings
from dataclasses import replace

import numpy as np

from jaxdelay.design.result import Design
from jaxdelay.errors import ProofWarning
from jaxdelay.weights.status import DROPPED, OUR_FAULT, Status, is_credible

_ROUNDING = 1e-8  # of the closed forms; a result may also use a little more room than its headroom leaves
_ROUNDING_OF_AN_INTEGRAL = 1e-6
_STANDARD_ERRORS = 5


def highest(*bounds: float) -> float:
    """The best of these bounds. Unlike `max`, it lets no NaN go unnoticed."""
    return float(np.max(bounds))


def with_bound(design: Design, bound: float) -> Design:
    """With the better of this bound and its hard limit, unless its result refutes one of them."""
    rounding = _ROUNDING if design.posed_model.has_modes else _ROUNDING_OF_AN_INTEGRAL
    if design.standard_error:
        rounding += _STANDARD_ERRORS * design.standard_error / design.after

    def holds(claim: float) -> bool:
        return math.isfinite(claim) and is_credible(claim, design.after, rounding)

    refuted = [claim for claim in (bound, design.hard_limit) if not holds(claim)]
    if not refuted:
        best = highest(bound, design.hard_limit)
        # One that is above the result all the same is the same number, computed in another way.
        return replace(design, lower_bound=design.after if best > design.after else best)

    message = f"{DROPPED}. {OUR_FAULT}, with the bound {refuted[0]:.12g} and the result {design.after:.12g}"
    warnings.warn(message, ProofWarning, stacklevel=1)
    hard_limit = design.hard_limit if design.hard_limit <= design.after and holds(design.hard_limit) else 0.0
    return replace(
        design,
        status=Status.INACCURATE if design.status is Status.OPTIMAL else design.status,
        lower_bound=hard_limit,
        hard_limit=hard_limit,
        bound_history=None,
        has_useful_bound=False,
        budget_price=None,
        headroom_price=None,
        notes=(*design.notes, message),
    )
