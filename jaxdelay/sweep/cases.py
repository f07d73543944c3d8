"""The cases of a sweep: every network, with every output, by every method, at every delay, in that order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.measure.outputs import group_output, node_output, pair_output
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.sweep.config import Config
from jaxdelay.sweep.sources import Source, canonical, find_sources

_BUILDERS = {"observe": node_output, "pairs": pair_output, "groups": group_output}


class View(NamedTuple):
    """An output, in terms that apply to any network."""

    name: str
    seen: dict[str, Any]

    def matrix(self, network: Network) -> NDArray[np.float64] | None:
        """C, or None for every node's deviation from the average."""
        rows = [_BUILDERS[kind](network, nodes) for kind, nodes in self.seen.items()]
        return np.vstack(rows) if rows else None


class Method(NamedTuple):
    """A verb with one value for each of its keywords."""

    verb: str
    settings: dict[str, Any]

    @property
    def designs(self) -> bool:
        """Whether it changes the network."""
        return self.verb != "analyze"


class Series(NamedTuple):
    """The cases that differ only in their delay."""

    source: Source
    view: View
    method: Method
    precision: str

    def key(self) -> str:
        """All that decides the results. Finished work is stored under it, so it is part of the folder's format."""
        method = {"verb": self.method.verb, **self.method.settings}
        return canonical([self.source.identity, self.view.seen, method, self.precision])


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
        methods = [Method(entry.verb, settings) for entry in config.methods for settings in entry.expanded()]
        delays = dict.fromkeys(delay for entry in config.delays for delay in entry.expanded())
        return cls(sources, views, _distinct(methods), tuple(delays), config.precision)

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


def in_words(settings: dict[str, Any]) -> str:
    """Such as `method=greedy k=5`."""
    return " ".join(f"{key}={value}" for key, value in settings.items())


def _distinct(items: list[Any]) -> list[Any]:
    return list({canonical(item): item for item in items}.values())
