"""Which step rule finds the best weights sooner. Its estimates are in nanoseconds, but only their ratios matter."""

from typing import NamedTuple

from jaxdelay.compute.batching import is_batched
from jaxdelay.devices import has_memory
from jaxdelay.evaluate.agents.evaluator import Modal
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.frequency.evaluator import Frequency
from jaxdelay.evaluate.resolvents import ByResolvents
from jaxdelay.evaluate.sensing import Sensing
from jaxdelay.model.criterion import Criterion
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.parts import MODES, TRACES

_NEWTON_STEPS = 12
_NEWTON_STEPS_AT_A_GUARD = 30
_GRADIENT_STEPS = 30
_GRADIENT_STEPS_IF_STIFF = 600
_GRADIENT_STEPS_AT_A_GUARD = 3000
_COMPILING = 1.5e9
_SHARE_IF_PLAIN = 0.07  # of the compiling: many plain problems share it, and each is then over at once


class _Costs(NamedTuple):
    """The work of one step by each rule, and the numbers that Newton's holds at once."""

    gradient: float
    newton: float
    numbers: float
    compiles_newton: bool = False


def step_rule(
    asked: str, evaluator: Evaluator, m: int, criterion: Criterion, headroom: Headroom, *, is_verb: bool = False
) -> str:
    """For m weights: "newton" or "gradient". One that is asked for is taken, unless Newton's matrices do not fit.

    A verb must compile projected gradient, and as a rule runs Newton's method in NumPy.
    """
    if asked not in ("auto", "newton") or (isinstance(evaluator, ByResolvents) and not isinstance(evaluator, Dense)):
        return "gradient"
    costs = _costs(evaluator, m, criterion)
    if not has_memory(costs.numbers):
        return "gradient"
    if asked == "newton":
        return "newton"

    may_be_blind = evaluator.output is not None or (evaluator.noise is not None and evaluator.noise.ndim == 2)
    is_stiff = headroom.is_asked or may_be_blind or not criterion.is_total
    if is_batched() and isinstance(evaluator, Dense) and not is_stiff:  # both are compiled there, and once for all
        return "gradient"
    steps = (_NEWTON_STEPS, _GRADIENT_STEPS_IF_STIFF if is_stiff else _GRADIENT_STEPS)
    has_ceiling = isinstance(evaluator, Dense) or (criterion.spans_losses and MODES.takes(evaluator.parts))
    if headroom.is_asked and not has_ceiling:
        steps = (_NEWTON_STEPS_AT_A_GUARD, _GRADIENT_STEPS_AT_A_GUARD)
    head_start = is_verb * _COMPILING * (-2 if costs.compiles_newton else 1 if is_stiff else _SHARE_IF_PLAIN)
    return "newton" if steps[0] * costs.newton < steps[1] * costs.gradient + head_start else "gradient"


def _costs(evaluator: Evaluator, m: int, criterion: Criterion) -> _Costs:
    n = evaluator.n
    system = evaluator.system
    solving = 0.04 * m**3 + 40 * m**2
    numbers = 12 * m**2 + 30 * n * (n + m)
    sees_nodes = criterion.over_nodes and evaluator.noise is not None
    if isinstance(evaluator, Dense) and TRACES.takes(evaluator.parts) and not sees_nodes:
        cases = 4 if criterion.over_failures else 1
        newton = cases * (solving + 0.3 * m**2 * n) + 2.3 * n**3
        return _Costs(cases * (2e5 + 0.3 * n**3 + 250 * m), newton, (2 if criterion.over_failures else 1) * numbers)

    if isinstance(evaluator, Frequency | Sensing) or (isinstance(evaluator, Modal) and sees_nodes):
        terms = m if system.own_latency or system.directed else 2 * m
        gradient = 1e7 + 3e4 * n**2 + 200 * n**3
        costs = _Costs(gradient, 1.5 * gradient + 300 * terms**2 * (n + 40), numbers + 200 * terms**2 + 400 * n**2)
    elif isinstance(evaluator, Modal):
        gradient = 4e6 + 0.5 * n**3
        costs = _Costs(gradient, 2 * gradient + m**2 * n * (0.06 * n + 2), numbers)
    else:  # each row of the Hessian takes a pass of its own
        gradient = 3e5 + 10 * n**3
        costs = _Costs(gradient, m * gradient, numbers + 200 * n**2, compiles_newton=True)
    if criterion.over_failures:  # every case has a Hessian, where about half of them have a share in the gradient
        return costs._replace(
            gradient=m / 2 * costs.gradient, newton=m * costs.newton, numbers=costs.numbers + 2 * m**3
        )
    return costs._replace(newton=costs.newton + solving + criterion.over_nodes * n * costs.gradient)
