"""What is declared about a setting, and about a verb."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdelay.network import Network


class Scope(Enum):
    """Which verbs have a setting."""

    OUTPUT = auto()
    """All. A config gives it under `outputs`."""
    MODEL = auto()
    """All. A config may also give it at its top, for every method."""
    DESIGN = auto()
    """All that change the network."""
    LISTED = auto()
    """Those that list it."""


class Section(Enum):
    """The heading in `--help` under which a flag stands."""

    OPTIONS = "options"
    SIGNALS = "output and noise (by default: all deviations from the average, unit noise)"
    AGENTS = "the agents (by default: first order, in continuous time, and the whole difference is late)"
    LEADERS = "leaders (by default: none, and the nodes agree on their own average)"
    DEVICE = "device"


@dataclass(frozen=True)
class Kind:
    """A kind of value, as a config and as the command line give it.

    Attributes:
        check: checks one value in a config, and gives it in the spelling under which results are stored.
            None for a setting that is only a flag.
        parse: turns one word into such a value, or raises `InputError`.
        is_one_value: whether a list in a config is a single value. Any other list holds values to be crossed.
        is_crossed: false if a config never lists several values.
        reads_files: whether a text names a file, unless it is one of `special_words`.
        words: how many words follow the flag, if it takes a list: a count, or "+".
        repeats: "append" lists the words of each use apart, and "extend" joins them.
        sets: for a flag that takes no word, the value that it gives.
        has_unit: whether its word may be more than a bare number, like 20ms.
    """

    check: Callable[[Any], object] | None
    parse: Callable[[str], object] | None = None
    is_one_value: Callable[[list[Any]], bool] | None = None
    is_crossed: bool = True
    reads_files: bool = False
    special_words: tuple[str, ...] = ()
    words: int | str | None = None
    repeats: str | None = None
    sets: object = None
    has_unit: bool = False


@dataclass(frozen=True)
class Context:
    """What settings are turned into keywords for.

    Attributes:
        settings: all that were given.
        reading: the keywords with which `network` was read.
        note: is told what reading a file changed or assumed.
        keywords: those built so far, from the settings that come earlier in the table.
    """

    verb: str
    network: Network
    settings: Mapping[str, Any]
    reading: Mapping[str, Any]
    note: Callable[[str], None]
    keywords: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """One flag and one key of a config, and the verb's keyword that they give.

    Attributes:
        name: its key in a config.
        usage: its flag, and what stands for the value in `--help`.
        build: gives the keyword's value for one network. Without it, the value is passed as it is.
        feeds: the keyword, if it is not `name`. Where several settings feed one, each builds on those before it.
    """

    name: str
    usage: str
    help: str
    kind: Kind
    build: Callable[[Any, Context], object] | None = None
    feeds: str | None = None
    choices: tuple[str, ...] | None = None
    scope: Scope = Scope.LISTED
    section: Section = Section.OPTIONS

    @property
    def flag(self) -> str:
        """Such as `--seed`."""
        return self.usage.partition(" ")[0]

    @property
    def keyword(self) -> str:
        """The verb's keyword."""
        return self.feeds or self.name

    def names_a_file(self, value: object) -> bool:
        """Whether this value is the name of a file."""
        return self.kind.reads_files and isinstance(value, str) and value not in self.kind.special_words


@dataclass(frozen=True)
class Verb:
    """A function of the package that changes a network, as a command and as a method of a sweep.

    Attributes:
        settings: those that it has beside the ones of all design verbs, in the order of its `--help`.
        flags: by setting, the fields in which it differs from the table's.
        limits: the settings of which one must be given, so that its search ends.
        needs_stable_start: whether it refuses a network that is unstable as given.
        variants: settings that mean something else to it than to the other verbs, and take the table's place.
        is_quick: whether all its methods are quick enough for a sweep to run hundreds in one task.
    """

    summary: str
    settings: tuple[str, ...] = ()
    flags: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    limits: tuple[str, ...] = ()
    needs_stable_start: bool = False
    variants: tuple[Setting, ...] = ()
    is_quick: bool = False
