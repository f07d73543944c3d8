"""The networks that a config names: files, globs, and built-in families with sizes and seeds."""

import glob
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxdelay.errors import InputError, suggestion
from jaxdelay.io.builtin import BUILTIN_FORMS, is_builtin, latency_range
from jaxdelay.io.detection import format_named
from jaxdelay.io.listed import latency_path
from jaxdelay.io.loading import may_be_marked
from jaxdelay.io.reading import read_builtin, read_network
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.mark import SavedModel
from jaxdelay.network.reduction import EMPTY
from jaxdelay.network.rules import Rules
from jaxdelay.settings.plant import is_empty
from jaxdelay.sweep.config.schema import Networks
from jaxdelay.sweep.families import SIZE, Parameters, filled, members

T = TypeVar("T")

_MOST_FILES_DRAWN_APART = 8


class InputFile(NamedTuple):
    """A file that a config names, known by its content."""

    name: str
    path: Path
    sha256: str

    @classmethod
    def of(cls, name: str, base: Path) -> "InputFile":
        """The file of this name, starting from `base`."""
        path = base / os.path.expanduser(name)  # noqa: PTH111 (never raises)
        return cls(name, path, _sha256(path))

    @property
    def identity(self) -> dict[str, str]:
        """All that decides how it is read."""
        return {"sha256": self.sha256, "suffix": "".join(self.path.suffixes[-2:])}

    def check_unchanged(self) -> None:
        """Call it after reading, so that no result is stored under the content of before."""
        if _sha256(self.path) != self.sha256:
            raise InputError(f"{self.name} changed while the sweep ran; run the sweep again")


class Outline(NamedTuple):
    """What planning needs to know of a network. It is the same for every seed of a family."""

    nodes: int
    has_modes: bool

    @classmethod
    def of(cls, network: Network) -> "Outline":
        """That of this network, with the paper's agents."""
        return cls(network.n, Model.plain(network).has_modes)


@dataclass(frozen=True)
class Source:
    """One network, made when first needed. Once made, it travels to a worker with this object.

    `name` is how the table shows it. It is one of those that the config's `pattern` stands for, at these `parameters`.
    """

    name: str
    pattern: str
    options: dict[str, Any]
    parameters: Parameters = field(default_factory=dict)
    is_one_of_many: bool = False
    """Whether it is one of too many files to draw apart."""
    seed: int | None = None
    seeds: Sequence[int | None] = field(default=(None,), repr=False)
    known_outline: Outline | None = None
    file: InputFile | None = None
    latency_file: InputFile | None = None
    allow_parts: bool = False
    """Whether some method takes parts. It is no part of the identity, since the others still refuse them."""
    saved_model: SavedModel | None = None
    saved_tau: float | None = None
    has_saved_losses: bool = False

    @property
    def is_empty(self) -> bool:
        """Whether it is the network with no links, whose nodes each model's plant decides."""
        return self.file is None and self.name == EMPTY

    @property
    def family(self) -> str:
        """The kind of a built-in network, such as `ws`; or the file or the glob."""
        return self.pattern if self.file else self.name.partition(":")[0]

    def line(self, varied: str) -> str:
        """The name of its line in a figure that has this parameter on its x axis."""
        if self.file:
            return self.pattern if self.is_one_of_many or varied == SIZE else self.name
        return filled(self.pattern, self.parameters, but=varied)

    def with_what_is_saved(self) -> "Source":
        """With the model and the delay that its file records. They decide its cases, so they are read beforehand."""
        with suppress(InputError):  # its rows will say what is wrong with it
            if self.file is not None and self.options.get("saved_model", True) and may_be_marked(self.file.path):
                network = self.network()
                saved = {"saved_model": network.saved_model, "saved_tau": network.saved_tau}
                return replace(self, **saved, has_saved_losses=network.link_loss is not None)
        return self

    def members(self) -> Iterator["Source"]:
        """A new source for each of `seeds`, so that no network outlives its tasks."""
        return (replace(self, seed=seed, seeds=(seed,)) for seed in self.seeds)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that decides the network: for a file, its content and not its place."""
        made = self.file.identity if self.file else {"builtin": self.name, "seed": self.seed or 0}
        if self.latency_file is not None:
            made = made | {"latency_file": self.latency_file.identity}
        if self.has_saved_losses:
            made = made | {"saved_losses": True}
        # All else that a file brings counts among the settings of each method.
        return made | {name: value for name, value in self.options.items() if name != "saved_model"}

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `read_network`."""
        options = dict(self.options)
        if self.allow_parts:
            options["allow_parts"] = True
        if self.latency_file is not None:
            unit = options["latency"].removeprefix(self.latency_file.name)
            options["latency"] = f"{self.latency_file.path}{unit}"
        return options

    @property
    def files(self) -> list[InputFile]:
        """Those that it is read from."""
        return [file for file in (self.file, self.latency_file) if file is not None]

    @cached_property
    def _outcome(self) -> Network | InputError:
        if self.is_empty:
            return InputError("empty takes its nodes from the physical layer; give physical, or another network")
        try:
            if self.file is None:
                network = read_builtin(self.name, self.seed or 0, self.reading)
            else:
                network = read_network(self.file.path, **self.reading)
            for file in self.files:
                file.check_unchanged()
        except InputError as error:
            return error
        return network

    def network(self) -> Network:
        """The network, or the error that making it gave."""
        return unless_refused(self._outcome)

    def outline(self) -> Outline:
        """For a file this reads it, so no worker has to."""
        if self.known_outline is not None and self.latency_file is None:
            return self.known_outline
        if isinstance(self._outcome, InputError):  # it joins the smallest networks, to be reported
            return Outline(nodes=0, has_modes=True)
        return Outline.of(self._outcome)


def unless_refused(outcome: T | InputError) -> T:
    """Raise a new error each time, so that no traceback is kept."""
    if isinstance(outcome, InputError):
        raise InputError(str(outcome))
    return outcome


def find_sources(entry: Networks, base: Path, is_result: Callable[[Path], bool]) -> list[Source]:
    """The sources of one entry, checked as far as can be without reading a file. Globs skip the sweep's results."""
    options = entry.reading_options()
    if is_empty(entry.source, base):
        if entry.sizes or entry.seeds or entry.parameters:
            raise InputError(f"{EMPTY} has no sizes, seeds or parameters; leave them out")
        return [Source(EMPTY, entry.source, options)]
    is_built_in = is_builtin(entry.source) and not os.path.isfile(base / entry.source)  # noqa: PTH113 (never raises)
    if is_built_in and isinstance(options.get("latency"), list):
        latency_range(options["latency"])  # which refuses it, with the way to write a range
    rules = Rules(**options)
    latencies = None
    if rules.latency_column and latency_path(rules, base):
        latencies = InputFile.of(rules.latency_column[0], base)
    if is_built_in:
        options.pop("format", None)
        sources = [
            Source(filled(entry.source, values).lower(), entry.source, options, values, latency_file=latencies)
            for values in members(entry)
        ]
        return [_builtin(source, entry.seeds) for source in sources]
    if "format" in options:
        format_named(options["format"])
    names = _matching_files(entry.source, base, is_result)
    if entry.sizes or entry.seeds or entry.parameters:
        raise InputError(f"{entry.source} is a file, so it has no sizes, seeds or parameters; leave them out")
    shared = {"is_one_of_many": len(names) > _MOST_FILES_DRAWN_APART, "latency_file": latencies}
    return [Source(name, entry.source, options, file=InputFile.of(name, base), **shared) for name in names]


def canonical(value: object) -> str:
    """JSON that is the same for equal values."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def _builtin(source: Source, seeds: int | list[int] | None) -> Source:
    text = source.name
    outline = Outline.of(source.network())
    if seeds is None:
        return replace(source, known_outline=outline)
    try:
        read_builtin(f"{text},0" if ":" in text else f"{text}:0", 0, source.reading)
    except InputError:
        raise InputError(f"{text} is the same network for every seed; leave out seeds") from None
    return replace(source, seeds=range(seeds) if isinstance(seeds, int) else seeds, known_outline=outline)


def _matching_files(pattern: str, base: Path, is_result: Callable[[Path], bool]) -> list[str]:
    expanded = os.path.expanduser(pattern)  # noqa: PTH111 (never raises)
    if os.path.isfile(base / expanded):  # noqa: PTH113
        return [pattern]
    if "\0" in pattern:
        raise InputError(f"{pattern!r} is not the name of a file; correct it")
    if os.path.isdir(base / expanded):  # noqa: PTH112
        raise InputError(f"{pattern!r} is a folder; name its files, like {str(Path(pattern, '*.csv'))!r}")
    found = glob.glob(expanded, root_dir=base, recursive=True)  # noqa: PTH207 (takes absolute patterns too)
    names = sorted(name for name in found if (base / name).is_file() and not is_result(base / name))
    if names:
        return names
    folder = glob.escape(str(Path(expanded).parent))
    nearby = [str(Path(name)) for name in glob.glob(f"{folder}/*", root_dir=base)]  # noqa: PTH207
    family, colon, parameters = pattern.partition(":")
    hint = suggestion(family, BUILTIN_FORMS) if colon and parameters else suggestion(pattern, [*nearby, *BUILTIN_FORMS])
    raise InputError(f"no file or built-in network matches {pattern!r}{hint}; paths start from {base}")


def _sha256(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():  # a pipe could not be read twice, and a device may never end
            raise ValueError("it is not a plain file")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}: {cause}; fix that or leave the file out") from None
