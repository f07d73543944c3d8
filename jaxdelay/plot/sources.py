"""The model that a picture is about: that of a result, or the one that the keywords build."""

from typing import Any

from jaxdelay.design.result import Design
from jaxdelay.explain.analysis import Analysis
from jaxdelay.measure.model import Model, ModelKeywords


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
    if isinstance(source, Design | Analysis):
        merged: dict[str, Any] = {**source.posed_model.keywords(), **stated(keywords)}
        return Model.of(source.network, **merged)
    return Model.of(source, **keywords)
