"""The cases of a sweep: every network, with every output, by every method, at every delay, in that order."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxdelay.errors import InputError
from jaxdelay.measure.outputs import group_output, node_output, pair_output
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.sweep.config.methods import as_agent
from jaxdelay.sweep.config.schema import Config
from jaxdelay.sweep.config.values import check_cases
from jaxdelay.sweep.keywords import keywords_of, names_a_file
from jaxdelay.sweep.sources import InputFile, Source, canonical, find_sources

T = TypeVar("T")
_BUILDERS = {"observe": node_output, "pairs": pair_output, "groups": group_output}


class View(NamedTuple):
    """An output, in terms that apply to any network."""

    name: str
    seen: dict[str, Any]

    def matrix(self, network: Network) -> Float[np.ndarray, "outputs n"] | None:
        """C, or None for every node's deviation from the average."""
        rows = [_BUILDERS[kind](network, nodes) for kind, nodes in self.seen.items()]
        return np.vstack(rows) if rows else None


class Method(NamedTuple):
    """A verb with one value for each of its settings, and the files that some of them name."""

    verb: str
    settings: dict[str, Any]
    files: dict[str, InputFile]

    @property
    def designs(self) -> bool:
        """Whether it changes the network."""
        return self.verb != "analyze"

    @property
    def model(self) -> dict[str, Any]:
        """The keywords of `System` that it sets."""
        model = {name: value for name, value in self.settings.items() if name in ("own_latency", "agent", "evaluator")}
        return model | ({"agent": as_agent(model["agent"])} if "agent" in model else {})


@dataclass(frozen=True)
class Series:
    """The cases that differ only in their delay."""

    source: Source
    view: View
    method: Method
    precision: str

    @cached_property
    def key(self) -> str:
        """All that decides the results. Finished work is stored under it, so it is part of the folder's format."""
        verb, settings, files = self.method
        method = {"verb": verb, **settings, **{name: file.identity for name, file in files.items()}}
        return canonical([self.source.identity, self.view.seen, method, self.precision])

    @cached_property
    def _keywords(self) -> dict[str, Any] | InputError:
        verb, settings, files = self.method
        paths = {name: file.path for name, file in files.items()}
        try:
            keywords = keywords_of(verb, settings | paths, self.source.network(), self.source.options)
            for file in files.values():
                file.check_unchanged()
        except InputError as error:
            return error
        return keywords

    def read_files(self) -> None:
        """Read now what the settings name, so that no worker has to."""
        if self.method.files:
            _ = self._keywords

    def keywords(self) -> dict[str, Any]:
        """The verb's keywords for this network, or the error that making them gave."""
        if isinstance(self._keywords, InputError):
            raise InputError(str(self._keywords))
        return {**self._keywords, **self.method.model, "output": self.view.matrix(self.source.network())}


@dataclass(frozen=True)
class Cases:
    """The axes of a sweep, each written out but for the seeds."""

    sources: list[Source]
    views: list[View]
    methods: list[Method]
    delays: tuple[Delay, ...]
    precision: str

    @classmethod
    def of(cls, config: Config, base: Path, is_result: Callable[[Path], bool]) -> "Cases":
        """The cases of a config whose paths start from `base`."""
        sources = []
        for position, entry in enumerate(config.networks):
            try:
                sources += find_sources(entry, base, is_result)
            except InputError as error:
                raise InputError(f"networks.{position}: {error}") from None
        views = _distinct([View(output.name or in_words(output.seen()), output.seen()) for output in config.outputs])
        names = [view.name for view in views]
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise InputError(f"two outputs are named {repeated!r}, so their rows would look alike; rename one")
        methods, file_named = [], cache(partial(InputFile.of, base=base))
        for entry in config.methods:
            for settings in entry.expanded():
                files = {name: file_named(value) for name, value in settings.items() if names_a_file(name, value)}
                methods.append(Method(entry.verb, settings, files))
        delays = dict.fromkeys(delay for entry in config.delays for delay in entry.expanded())
        check_cases(sum(len(source.seeds) for source in sources), len(views) * len(methods), len(delays))
        return cls(sources, views, _distinct(methods), tuple(delays), config.precision)

    def files(self) -> list[InputFile]:
        """All that the sweep reads."""
        of_methods = (file for method in self.methods for file in method.files.values())
        return list(dict.fromkeys([*(source.file for source in self.sources if source.file), *of_methods]))

    def __len__(self) -> int:
        networks = sum(len(source.seeds) for source in self.sources)
        return networks * len(self.views) * len(self.methods) * len(self.delays)

    def by_network(self) -> Iterator[list[Series]]:
        """The series of each network in turn."""
        for source in (member for entry in self.sources for member in entry.members()):
            yield [
                Series(source, view, method, "float64" if method.designs else self.precision)
                for view in self.views
                for method in self.methods
            ]


def in_words(settings: Mapping[str, object]) -> str:
    """Such as `method=greedy k=5`."""
    return " ".join(f"{key}={value}" for key, value in settings.items())


def delay_in_words(delay: Delay) -> str:
    """As the table has it."""
    return f"{100 * delay.amount:.14g}%" if delay.relative else repr(delay.amount)


def _distinct(items: list[T]) -> list[T]:
    return list({repr(item): item for item in items}.values())
