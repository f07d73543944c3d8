"""A verb and its settings, with a key for each entry in the table of settings."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pydantic import create_model, model_validator

from jaxdelay.arguments import METHODS
from jaxdelay.errors import InputError, check_choice
from jaxdelay.settings.lookup import check_together, design_settings, settings_in
from jaxdelay.settings.setting import Scope
from jaxdelay.settings.table import EXCLUSIVE, SETTINGS, VERBS
from jaxdelay.sweep.config.values import Table, fields_of

ANALYZE = "analyze"
"""The verb that measures the network as it is."""


def keys_of(verb: str) -> list[str]:
    """The keys that a config may give this verb."""
    own = [] if verb == ANALYZE else design_settings(verb)
    return [setting.name for setting in own + settings_in(Scope.MODEL) if setting.check]


_FIELDS = {"verb": (str, ...)} | fields_of(settings_in(Scope.LISTED, Scope.DESIGN, Scope.MODEL))
_Settings = Table if TYPE_CHECKING else create_model("_Settings", __base__=Table, **_FIELDS)


class Methods(_Settings):
    """A verb and its settings. Settings with several values are crossed."""

    shorthand = "verb"
    verb: str

    @model_validator(mode="after")
    def _suits_the_verb(self) -> "Methods":
        check_choice("verb", self.verb, [ANALYZE, *VERBS])
        known = keys_of(self.verb)
        given = self._choices()
        for key in given:
            if key not in known:
                raise InputError(f"{self.verb} has no setting {key!r}; it takes {', '.join(known)}")
        limits = () if self.verb == ANALYZE else VERBS[self.verb].limits
        if limits and given.keys().isdisjoint(limits):
            others = " or ".join(name for name in limits if name != "k")
            instead = f", or a {others}" if others else ""
            things = "leaders" if self.verb == "pin" else "links"
            raise InputError(f"{self.verb} needs k, the number of {things}{instead}; add it, like k = 5")
        check_together(self.verb, given)
        for names, what in EXCLUSIVE.items():
            rivals = [name for name in names if name in given]
            if len(rivals) > 1:
                raise InputError(f"{rivals[0]} and {rivals[1]} both give {what}; keep one")
        for method in given.get("method", ()):
            check_choice("method", method, METHODS[self.verb])
        return self

    def _choices(self) -> dict[str, list[object]]:
        """The values to choose from, for each setting that is given."""
        given = {key: value for key, value in self if key != "verb" and value is not None}
        return {key: value if SETTINGS[key].is_crossed else [value] for key, value in given.items()}

    def combinations(self) -> int:
        """How many there are."""
        return math.prod(len(values) for values in self._choices().values())

    def expanded(self) -> Iterator[dict[str, Any]]:
        """The verb's settings, for each combination."""
        choices = self._choices()
        for values in itertools.product(*choices.values()):
            yield dict(zip(choices, values, strict=True))
