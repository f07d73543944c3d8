"""The cases of a sweep: every network, output, model, method and delay, crossed in that order."""

import itertools
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.errors import InputError
from jaxdelay.io.builtin import is_builtin
from jaxdelay.model.keywords import as_model
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay, has_unit
from jaxdelay.network.mark import about_saved
from jaxdelay.network.saved_plant import gains_and_lag, is_per_node
from jaxdelay.settings.building import may_have_parts
from jaxdelay.settings.checking import listed
from jaxdelay.settings.lookup import keywords_of, only, over_saved, setting_of
from jaxdelay.settings.plant import with_files_read, with_plants_nodes
from jaxdelay.settings.setting import Scope
from jaxdelay.settings.table import SETTINGS
from jaxdelay.sweep.config.schema import ANALYZE, Config
from jaxdelay.sweep.config.values import check_cases
from jaxdelay.sweep.sources import InputFile, Source, canonical, find_sources, unless_refused

T = TypeVar("T")
GAINS = ("position_gain", "velocity_gain", "damping")


class View(NamedTuple):
    """An output, in terms that apply to any network. With nothing `seen`, it is every deviation from the average."""

    name: str
    seen: dict[str, Any]


class Method(NamedTuple):
    """A verb with one value for each of its settings, and the files that some of them name.

    The settings that `of_model` lists come from the `model` of this name. No result depends on that name.
    """

    verb: str
    settings: dict[str, Any]
    files: dict[str, InputFile]
    model: str = ""
    of_model: tuple[str, ...] = ()

    @property
    def designs(self) -> bool:
        """Whether it changes the network."""
        return self.verb != ANALYZE

    @property
    def takes_parts(self) -> bool:
        """Whether its network may be in parts."""
        return may_have_parts(self.verb, self.settings)

    def amounts(self) -> dict[str, Any]:
        """The settings that are numbers, with the gains and the lag of the agent among them if it has such."""
        amounts = {name: value for name, value in self.settings.items() if type(value) in (int, float)}
        agent = self.settings.get("agent")
        if agent is None or "agents" in self.settings or is_per_node(agent):
            return amounts
        if "a" in agent:
            amounts = ({"headway": float(agent["headway"])} if "headway" in agent else {}) | amounts
            agent, lag = gains_and_lag({name: listed(agent[name]) for name in ("a", "k")})
            if lag and "lag" in amounts:  # two lags make no agent of that kind
                return amounts
            amounts |= {"lag": float(lag)} if lag else {}
        if agent is not None and "position" in agent:
            gains = (agent["position"], agent["velocity"], agent.get("damping", 0))
            amounts |= zip(GAINS, map(float, gains), strict=True)
        return amounts

    def on(self, source: Source) -> "Method":
        """With the parts of the model that it leaves to this network's file."""
        return self._replace(settings=over_saved(self.settings, source.saved_model)) if source.saved_model else self

    def with_safeguards(self) -> dict[str, Any]:
        """The settings, with each safeguard that is in force written out, so that no row without it can match."""
        settings = dict(self.settings)
        if not self.designs:
            return settings
        least_loss = settings.pop("least_loss", 0.0)
        if least_loss != settings.get("packet_loss", 0.0):
            settings["least_loss"] = least_loss
        headrooms = [settings[name] for name in ("headroom", "total_headroom") if name in settings]
        if self.verb in ("improve", "tune") and not headrooms:
            settings["default_room"] = PRUDENT_ROOM
        if self.verb == "improve":
            settings["reweights"] = "the larger total"
        if any(headrooms) and settings.get("period"):
            settings["spare_periods"] = 0.5
        return settings

    def with_paths(self) -> dict[str, Any]:
        """The settings, with the place of each file for its name."""
        return self.settings | {name: file.path for name, file in self.files.items()}


class _Posed(NamedTuple):
    """A network with the nodes of its plant, the settings with what the plant's files hold, and notes on those."""

    network: Network
    settings: dict[str, Any]
    notes: list[str]


@dataclass(frozen=True)
class Series:
    """The cases that differ only in their delay."""

    source: Source
    view: View
    method: Method
    precision: str
    takes_saved_delay: bool = False

    @cached_property
    def key(self) -> str:
        """All that decides the results. Finished work is stored under it, so it is part of the folder's format."""
        verb, _, files, *_ = self.method
        method = {
            "verb": verb,
            **self.method.with_safeguards(),
            **{name: file.identity for name, file in files.items()},
        }
        return canonical([self.source.identity, self.view.seen, method, self.precision])

    @cached_property
    def _posed(self) -> _Posed | InputError:
        source = self.source
        notes: list[str] = []
        try:
            network = None if source.is_empty else source.network()
            settings = with_files_read(self.method.with_paths(), source.reading, notes.append, alone=source.is_empty)
            network = with_plants_nodes(network, settings, source.reading)
            if network.allow_parts and not self.method.takes_parts:
                network.check_reach()
        except InputError as error:
            return error
        return _Posed(network, settings, notes)

    @cached_property
    def _keywords(self) -> dict[str, Any] | InputError:
        try:
            network, settings, notes = unless_refused(self._posed)
            keywords = keywords_of(self.method.verb, settings, network, self.source.reading, notes.append)
            for file in self.method.files.values():
                file.check_unchanged()
        except InputError as error:
            return error
        return keywords

    def _keywords_of(self, settings: Mapping[str, Any], scopes: Collection[Scope] = tuple(Scope)) -> dict[str, Any]:
        return keywords_of(self.method.verb, settings, self.network(), self.source.reading, scopes=scopes)

    def network(self) -> Network:
        """That of its source, on the nodes that have an agent."""
        return unless_refused(self._posed).network

    def read_files(self) -> None:
        """Read now what the settings name, so that no worker has to."""
        if self.method.files:
            _ = self._keywords

    def keywords(self) -> dict[str, Any]:
        """The verb's keywords for this network, or the error that making them gave."""
        # The output is made afresh, since it is large and needs no file.
        return unless_refused(self._keywords) | self._keywords_of(self.method.settings | self.view.seen, [Scope.OUTPUT])

    def notes(self) -> list[str]:
        """What reading its network changed or assumed, and what its file brought."""
        network, _, of_the_plant = unless_refused(self._posed)
        keywords = self._keywords  # making them adds to the notes
        notes = [*network.notes, *of_the_plant]
        if isinstance(keywords, InputError):
            return notes
        if "physical" in keywords:
            notes += keywords["physical"].notes
        return [*notes, about_saved(network, keywords, takes_delay=self.takes_saved_delay)]

    def model(self) -> Model:
        """What a series that designs nothing measures. All its settings are the model's."""
        return as_model(self.network(), self.precision, **self.keywords())

    def model_without_signals(self) -> Model:
        """All that decides the margin. It can be had though the output or the noise does not suit the network."""
        settings = only(unless_refused(self._posed).settings, Scope.MODEL)
        dynamics = {name: value for name, value in settings.items() if SETTINGS[name].keyword != "noise"}
        keywords = self._keywords_of(dynamics)
        keywords.pop("gain", None)  # that of the leaders yet to be chosen
        return as_model(self.network(), self.precision, **keywords)


@dataclass(frozen=True)
class Cases:
    """The axes of a sweep, each written out but for the seeds. With no `delays`, each network has its file's.

    `parameters` are the names of those that the networks list.
    """

    sources: list[Source]
    views: list[View]
    methods: list[Method]
    delays: tuple[Delay, ...]
    precision: str
    in_seconds: bool
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, config: Config, base: Path, is_result: Callable[[Path], bool]) -> "Cases":
        """The cases of a config whose paths start from `base`."""
        sources = []
        for position, entry in enumerate(config.networks):
            try:
                sources += find_sources(entry, base, is_result)
            except InputError as error:
                raise InputError(f"networks.{position}: {error}") from None
        views = _views_of(config)
        methods = _methods_of(config, base)
        if any(method.takes_parts for method in methods):
            sources = [replace(source, allow_parts=True) for source in sources]
        sources = [source.with_what_is_saved() for source in sources]
        delays = dict.fromkeys(delay for entry in config.delays or () for delay in entry.expanded())
        lacking = [] if delays else [source for source in sources if source.saved_tau is None]
        if lacking:
            if not lacking[0].is_empty:
                lacking[0].network()  # it may have failed to be read
            raise InputError(f"the key delays is missing, and {lacking[0].name} brings none of its own; add it")
        networks = sum(len(source.seeds) for source in sources)
        check_cases(networks, len(views) * len(methods), len(delays) or 1)
        in_seconds = any(has_unit(time) for entry in config.delays or () for time in (entry.start, entry.stop))
        parameters = tuple(dict.fromkeys(name for entry in config.networks for name in entry.parameters or ()))
        return cls(sources, views, _distinct(methods), tuple(delays), config.precision, in_seconds, parameters)

    def files(self) -> list[InputFile]:
        """All that the sweep reads."""
        of_networks = [file for source in self.sources for file in source.files]
        of_methods = [file for method in self.methods for file in method.files.values()]
        return list(dict.fromkeys(of_networks + of_methods))

    def __len__(self) -> int:
        networks = sum(len(source.seeds) for source in self.sources)
        return networks * len(self.views) * len(self.methods) * (len(self.delays) or 1)

    def delays_of(self, source: Source) -> tuple[Delay, ...]:
        """The delays of one network."""
        return self.delays or (Delay(source.saved_tau or 0.0),)

    def by_network(self) -> Iterator[list[Series]]:
        """The series of each network in turn."""
        for source in (member for entry in self.sources for member in entry.members()):
            yield [
                Series(
                    source, view, method.on(source), "float64" if method.designs else self.precision, not self.delays
                )
                for view in self.views
                for method in self.methods
            ]


def _views_of(config: Config) -> list[View]:
    views = _distinct([View(output.name or in_words(output.seen()), output.seen()) for output in config.outputs])
    names = [view.name for view in views]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two outputs are named {name!r}, so their rows would look alike; rename one")
    return views


def _methods_of(config: Config, base: Path) -> list[Method]:
    file_named = cache(partial(InputFile.of, base=base))  # each file is hashed once
    models = [(entry.name, settings) for entry in config.models or () for settings in entry.expanded()]
    methods = []
    for (model, of_model), entry in itertools.product(models or [("", {})], config.methods):
        for own in entry.expanded():
            given = of_model | own
            if isinstance(given.get("agent"), str):  # a table of agents, as Python's keyword would have it
                if "agents" in given:
                    raise InputError("agent and agents both name a table of agents; keep one")
                given["agents"] = given.pop("agent")
            settings = {name: given[name] for name in SETTINGS if name in given}
            named = [name for name, value in settings.items() if setting_of(entry.verb, name).names_a_file(value)]
            if is_builtin(settings.get("physical")) and not os.path.isfile(base / settings["physical"]):  # noqa: PTH113
                named.remove("physical")
            files = {name: file_named(settings[name]) for name in named}
            shared = tuple("agents" if name == "agent" and name not in given else name for name in of_model)
            methods.append(Method(entry.verb, settings, files, model, shared))
    return methods


def in_words(settings: Mapping[str, object]) -> str:
    """Such as `method=greedy k=5`."""
    return " ".join(f"{key}={value}" for key, value in settings.items())


def delay_in_words(delay: Delay) -> str:
    """As the table has it."""
    return f"{100 * delay.amount:.14g}%" if delay.relative else repr(delay.amount)


def _distinct(items: list[T]) -> list[T]:
    return list({repr(item): item for item in items}.values())
