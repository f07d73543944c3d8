"""The model that a picture is about: that of a result, or the one that the keywords build."""

from dataclasses import replace
from typing import Any

from jaxdelay.design.result import Design
from jaxdelay.explain.analysis import Analysis
from jaxdelay.model.keywords import ModelKeywords, as_model, keywords_of, stated
from jaxdelay.model.model import Model


def model_of(source: Any, keywords: ModelKeywords) -> Model:
    """In float64. A result brings its own model, on its final network, and the keywords overrule parts of it."""
    if not isinstance(source, Design | Analysis):
        return as_model(source, **keywords)
    merged: dict[str, Any] = {
        **keywords_of(source.final_model if isinstance(source, Design) else source.model),
        **stated(keywords),
    }
    return replace(as_model(source.network, **merged), has_units=source.model.has_units)


def delay_of(source: Any, model: Model) -> float | None:
    """That of a result, or the one that the network's file records."""
    return source.tau if isinstance(source, Design | Analysis) else model.network.saved_tau


def model_before(source: Any, keywords: ModelKeywords, after: Model) -> Model:
    """That of a design's original network and leaders, where `after` is `model_of` it. Of anything else, `after`."""
    if not isinstance(source, Design):
        return after
    before = after.on(source.original)
    return before if "leaders" in stated(keywords) else before.changed(leaders=source.model.system.leaders)
