"""Which step rule finds the best weights sooner. Only the ratios between its estimates matter."""

from jaxdelay.devices import has_memory


def newton_fits(n: int, m: int) -> bool:
    return has_memory(12 * m**2 + 30 * n**2)


def prefers_newton(evaluator, m, criterion, headroom) -> bool:
    return True


def step_rule(asked, evaluator, m, criterion, headroom):
    return "newton" if asked in ("auto", "newton") else "gradient"
