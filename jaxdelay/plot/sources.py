"""The model that a picture is about: that of a result, or the one that the keywords build."""

from dataclasses import replace
from typing import Any

from jaxdelay.design.result import Design
from jaxdelay.explain.analysis import Analysis
from jaxdelay.model.model import Model, ModelKeywords


def stated(keywords: ModelKeywords) -> dict[str, Any]:
    """Those that differ from their defaults. The others say nothing, so they overrule no result."""
    found = {}
    for name, value in keywords.items():
        default = getattr(Model, name)
        if type(value) is not type(default) or value != default:
            found[name] = value
    return found


def model_of(source: Any, keywords: ModelKeywords) -> Model:
    """In float64. A result brings its own model, on its final network, and the keywords overrule parts of it."""
    if not isinstance(source, Design | Analysis):
        return Model.of(source, **keywords)
    merged: dict[str, Any] = {**source.failures.model.keywords(), **stated(keywords)}
    return replace(Model.of(source.network, **merged), has_units=source.posed_model.has_units)


def delay_of(source: Any, model: Model) -> float | None:
    """That of a result, or the one that the network's file records."""
    return source.tau if isinstance(source, Design | Analysis) else model.network.saved_tau


def model_before(source: Any, keywords: ModelKeywords, after: Model) -> Model:
    """That of a design's original network and leaders, where `after` is `model_of` it. Of anything else, `after`."""
    if not isinstance(source, Design):
        return after
    leaders = after.leaders if "leaders" in stated(keywords) else source.posed_model.leaders
    return replace(after, network=source.original, leaders=leaders)
