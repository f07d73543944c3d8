"""From a file to its raw graph, by the reader of its format."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from jaxdelay.display import counted
from jaxdelay.errors import InputError
from jaxdelay.io.detection import detect_format, format_named, is_workbook
from jaxdelay.io.formats import FORMATS, TABLES
from jaxdelay.io.source import Source, open_source
from jaxdelay.io.tables.columns import out_of_service, tells_service
from jaxdelay.io.tables.labels import near_twins
from jaxdelay.network.attributes import column_of, names_in
from jaxdelay.network.mark import MARK_KEY
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.progress import report

# The flags that only some formats heed, and those formats.
_HEEDED_BY = {"ends": TABLES, "delimiter": ("edgelist", "csv", "matrix", "sif"), "sheet": ("xlsx",)}
_MANY_BYTES = 2**21


def load_raw(path: str | os.PathLike[str], rules: Rules, known: frozenset[str] = frozenset()) -> RawGraph:
    """The graph in a file. `known` holds the nodes that it is expected to name."""
    format = rules.format and format_named(rules.format)
    return parse(open_source(path, rules, known), format)


def may_be_marked(path: str | os.PathLike[str]) -> bool:
    """False for a file that this package cannot have saved, which is far quicker to tell than to read it."""
    source = open_source(path)
    return is_workbook(source) or MARK_KEY.encode() in source.data.replace(b"\0", b"")  # wide encodings have zeros


def parse(source: Source, format: str | None = None) -> RawGraph:
    """The graph in a source, with the notes that hold for every format."""
    if len(source.data) > _MANY_BYTES:
        report("reading the network")
    format = format or detect_format(source)
    with _without_garbage_collection():
        raw: RawGraph = import_module(f"jaxdelay.io.formats.{FORMATS[format]}").read(source)
    raw.notes[:0] = source.notes
    is_of_records = format == "json" and raw.column_use  # which are a table
    for flag, formats in _HEEDED_BY.items():
        if getattr(source.rules, flag) is not None and format not in formats and not (source.known or is_of_records):
            raw.notes.append(f"--{flag} means nothing for the format {format}, and was left aside")
    # Labels that were saved by this package, are known already, or only count hold no slips of typing.
    if not (raw.mark or source.known or isinstance(raw.nodes, range) or not len(raw.ends)):
        twins = near_twins(raw.nodes)
        if twins:
            raw.notes.append(twins)
            raw.suspicion = twins
    for name in filter(tells_service, names_in(raw.link_attributes)):
        is_out = out_of_service(name, column_of(raw.link_attributes, name))
        out = sum(is_out or ())
        if out:
            raw.notes.append(f"kept {counted(out, 'link')} that {name!r} marks as out of service; delete any not meant")
    return raw


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Reading makes millions of small lists and no cycles, and searching them again and again doubles its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before a refusal, since a command may read several files."""
    name = "standard input" if path == "-" else os.fspath(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: there is not enough memory to read it; use a part of the network") from None
