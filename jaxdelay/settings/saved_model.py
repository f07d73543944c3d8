"""The model that a file records, as settings. Each one that is given takes the place of its own part."""

import math
from collections.abc import Mapping
from typing import Any

from jaxdelay.network.mark import SavedModel
from jaxdelay.network.saved import gains_and_lag


def over_saved(settings: Mapping[str, Any], model: SavedModel | None) -> dict[str, Any]:
    """These settings, and for the parts of the model that they leave open, those of the file."""
    saved = dict(model or {})
    if "agent" in saved:
        gains, lag = gains_and_lag(saved.pop("agent"))
        if gains is not None:
            saved["agent"] = gains
        if lag:
            saved["lag"] = lag
    if "leaders" in saved:
        saved |= _leaders(saved.pop("leaders"), settings)
    return saved | dict(settings)


def _leaders(gains: Mapping[str, float], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The nodes and their common gain are two parts, unless the gains differ."""
    distinct = set(gains.values())
    given = settings.get("leaders")
    if given is not None and (not given or isinstance(given, Mapping)):  # which leaves no gain open
        return {}
    if distinct == {math.inf} or "leader_gain" in settings:
        return {"leaders": list(gains)}
    if len(distinct) == 1:
        return {"leaders": list(gains), "leader_gain": distinct.pop()}
    return {"leaders": dict(gains)}
