import pytest

from jaxdelay.design.discrete.methods import by_exhaustion
from jaxdelay.search.engine.dense import DenseScorer
from jaxdelay.search.scorer import Effort
from jaxdelay.search.stepwise.scorer import StepwiseScorer


@pytest.fixture
def without_exhaustion(monkeypatch):
    """The default method as it runs on networks too large to try every subset."""

    def only_by_name(choice):
        return None if choice.request.method == "auto" else by_exhaustion(choice)

    monkeypatch.setattr("jaxdelay.design.discrete.methods.by_exhaustion", only_by_name)


@pytest.fixture
def with_effort(monkeypatch):
    """Caps some fields of every scorer's `Effort`."""

    def cap(**most):
        for kind in (DenseScorer, StepwiseScorer):

            def effort(scorer, moves, whole=kind.effort):
                found = whole(scorer, moves)._asdict()
                return Effort(**found | {name: found[name] and min(found[name], most[name]) for name in most})

            monkeypatch.setattr(kind, "effort", effort)

    return cap
