"""What the tables say about one verb, and its keywords for one network, over those that its file records."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from jaxdelay.errors import InputError
from jaxdelay.network.mark import SavedModel
from jaxdelay.network.saved_plant import Summarised, agent_settings
from jaxdelay.settings.plant import saved_table
from jaxdelay.settings.setting import Context, Scope, Setting
from jaxdelay.settings.table import SETTINGS, VERBS

if TYPE_CHECKING:
    from jaxdelay.network import Network

# Without latencies, none of these keywords changes how the states move.
_BESIDE_THE_DYNAMICS = ("output", "noise", "own_latency", "evaluator")


def settings_in(*scopes: Scope) -> list[Setting]:
    """The settings of these scopes, in the table's order."""
    return [setting for setting in SETTINGS.values() if setting.scope in scopes]


def setting_of(verb: str, name: str) -> Setting:
    """The setting that this verb knows by this name."""
    variants = VERBS[verb].variants if verb in VERBS else ()
    return next((setting for setting in variants if setting.name == name), SETTINGS[name])


def check_together(verb: str, names: Collection[str], spelt: Callable[[str], str] = str) -> None:
    """Refuse settings that lack another. `spelt` gives a setting's name as the user writes it."""
    if "leader_gain" in names and "leaders" not in names and verb != "pin":
        raise InputError(f"{spelt('leader_gain')} is the gain of the leaders; name them with {spelt('leaders')}")


def design_settings(verb: str) -> list[Setting]:
    """The settings that a design verb has beside those of the model, each with its flag as this verb has it."""
    entry = VERBS[verb]
    settings = [setting_of(verb, name) for name in entry.settings] + settings_in(Scope.DESIGN)
    return [replace(setting, **entry.flags.get(setting.name, {})) for setting in settings]


def only(settings: Mapping[str, Any], *scopes: Scope) -> dict[str, Any]:
    """Those of the given settings that have one of these scopes."""
    return {name: value for name, value in settings.items() if SETTINGS[name].scope in scopes}


def keeps_the_dynamics(names: Iterable[str]) -> bool:
    """Whether a network with no latencies still follows x' = -L x(t - τ) under these settings.

    Any part of the model counts against that, unless it is known not to.
    """
    settings = [SETTINGS[name] for name in names]
    return all(setting.keyword in _BESIDE_THE_DYNAMICS for setting in settings if setting.scope is Scope.MODEL)


def keywords_of(
    verb: str,
    settings: Mapping[str, Any],
    network: Network,
    reading: Mapping[str, Any],
    note: Callable[[str], None] = lambda _: None,
    scopes: Collection[Scope] = tuple(Scope),
) -> dict[str, Any]:
    """The verb's keywords of these scopes for this network, which was itself read with the keywords `reading`."""
    context = Context(verb, network, settings, reading, note)
    # In the table's order, so that a setting may build on those before it.
    for name in sorted(only(settings, *scopes), key=list(SETTINGS).index):
        setting = setting_of(verb, name)
        value = settings[name]
        context.keywords[setting.keyword] = value if setting.build is None else setting.build(value, context)
    return context.keywords


def over_saved(settings: Mapping[str, Any], model: SavedModel | None) -> dict[str, Any]:
    """These settings, and for the parts of the model that they leave open, those of the file."""
    saved = dict(model or {})
    if "agent" in saved:
        saved |= agent_settings(saved.pop("agent"))
    if "agents" in saved:
        saved |= saved_table(saved.pop("agents"), settings)
    if "physical" in saved:
        saved["physical"] = Summarised(saved["physical"])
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
