"""The curve of a model."""

from dataclasses import replace

import jax

from jaxdelay.errors import InputError
from jaxdelay.evaluate import choice
from jaxdelay.evaluate.choice import Purpose, choose_evaluator
from jaxdelay.evaluate.curve.closed_form import SpectralCurve
from jaxdelay.evaluate.curve.estimated import EstimatedCurve
from jaxdelay.evaluate.curve.evaluated import EvaluatedCurve
from jaxdelay.evaluate.curve.interface import Curve, Modes
from jaxdelay.evaluate.curve.sparse import SparseCurve
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.failures import Failures
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.evaluate.probes.evaluator import Stochastic
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.model import Model


def curve_for(model: Model, purpose: Purpose = Purpose.EXPLAINING) -> Curve:
    """From the evaluator that suits the model and the purpose."""
    with jax.enable_x64(model.precision == "float64"):
        evaluator = choose_evaluator(model, purpose)
    if isinstance(evaluator, Spectral) and (model.period is None or model.is_convex):
        return SpectralCurve(model)
    if isinstance(evaluator, Sparse):
        return SparseCurve(evaluator, model)
    if isinstance(evaluator, Stochastic):
        return EstimatedCurve(evaluator, model)
    if isinstance(evaluator, Frequency):
        evaluator = replace(evaluator, doubt_is_told=True)
    return EvaluatedCurve(evaluator, model)


def failures_of(model: Model, tau: float) -> Failures:
    """From the model's curve where that has closed forms, since a dense one then compiles nothing."""
    if not model.is_convex:
        return Failures(model, tau)
    return curve_for(model, Purpose.FAILURES).for_breakdown().failures(model, tau)


def has_spare(model: Model, delay: float, spare: float) -> bool:
    """Whether it is stable with its period and this delay both longer by the factor `spare`, as in `Clock`."""
    assert model.period is not None
    slower = replace(model, period=spare * model.period, output=None, noise=None)
    return bool(curve_for(slower, Purpose.VALUES).is_stable(spare * delay))


def has_closed_form(model: Model) -> bool:
    """Whether the modes of its own matrix give its ρ_ss. Lost packets mix them."""
    return model.has_modes and not model.packet_loss


def has_spectrum(model: Model) -> bool:
    """Whether it has a closed form, and is small enough for all its modes to be found."""
    return has_closed_form(model) and model.network.n <= choice.DENSE_LIMIT


def curve_with_modes(model: Model, question: str) -> tuple[Curve, Modes]:
    """For a `question` that cannot do without all the modes. It is refused by name if there are none."""
    if not model.has_modes:
        raise InputError(
            f"{question} rests on the modes of a symmetric Laplacian, so it has no meaning with latencies, directions "
            "or other agents; compare and plot.delay_curves take these models"
        )
    if model.packet_loss:
        raise InputError(f"{question} rests on modes that lost packets mix; leave out packet_loss")
    if not has_spectrum(model):
        raise InputError(
            f"{question} needs a dense matrix, which is limited to {choice.DENSE_LIMIT:,} nodes; "
            "compare and plot.delay_curves take larger networks"
        )
    curve = curve_for(replace(model, evaluator="dense"))
    modes = curve.modes
    assert modes is not None
    return curve, modes
