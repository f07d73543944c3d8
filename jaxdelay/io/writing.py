"""Writing networks and tables, whole or not at all."""

import gzip
import os
from collections.abc import Iterable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

from jaxdelay.errors import InputError
from jaxdelay.io.atomic import atomic_write
from jaxdelay.io.exported import Exported, check_mark_fits_line
from jaxdelay.io.formats import csv_table, edge_list, gexf, gml, graphml, matrix_market
from jaxdelay.io.tables.cells import csv_text, guarded
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay, has_unit
from jaxdelay.network.mark import saved_model
from jaxdelay.network.network import as_network
from jaxdelay.network.reduction import on_the_agents

_ROWS_AT_ONCE = 500
_WITH_ROOM = {".graphml", ".gml", ".gexf"}  # for a model of any size
_WRITERS = {
    ".csv": csv_table.write,
    ".tsv": lambda network: csv_table.write(network, "\t"),
    ".edges": edge_list.write,
    ".edgelist": edge_list.write,
    ".txt": edge_list.write,
    ".graphml": graphml.write,
    ".gml": gml.write,
    ".gexf": gexf.write,
    ".mtx": matrix_market.write,
}


def write_network(
    network: Any, path: str | os.PathLike[str], model: Mapping[str, Any] | None = None, tau: object = None
) -> None:
    """Write a network, or the result of a `Design`, in the format of the file's extension, gzipped if `.gz` follows.

    `model` has the keywords of a verb that it is meant for, and `tau` is its delay. The file records those that say
    how the network moves, and the verbs apply them to what is read from it. A `Design` brings its own.
    """
    network = network.saved_network() if hasattr(network, "saved_network") else as_network(network)
    if model is not None:
        if isinstance(model, Mapping) and model.get("physical") is not None:
            network, lines = on_the_agents(network, getattr(model.get("agent"), "nodes", None), model["physical"])
            model = {**model, "physical": lines}
        if isinstance(model, Mapping) and model.get("link_loss") is not None:
            network = network.with_link_loss(model["link_loss"])
        network = network.recording(saved_model(model, network.nodes), network.saved_tau)
    if tau is not None:
        delay = Delay.parse(tau)
        if delay.relative:
            raise InputError(f"a file records its delay as a time, like 0.02 or 20ms, not {tau!r}")
        network = network.recording(network.saved_model, delay.amount)
        network = network.timed_in_seconds() if has_unit(tau) else network
    check_writable(path, network)
    data = encode_network(network, _extension(path))
    with atomic_write(path) as file:
        file.write(gzip.compress(data, mtime=0) if Path(path).suffix.lower() == ".gz" else data)


def encode_network(network: Network, extension: str) -> bytes:
    """The content of a file with this extension, such as `.graphml`."""
    try:
        return _WRITERS[extension](Exported.of(network)).encode()
    except UnicodeEncodeError:
        raise InputError("cannot write the network: a label or attribute is not valid Unicode; change it") from None


def check_writable(path: str | os.PathLike[str], network: Network | None = None) -> None:
    """Refuse now a path that `write_network` would refuse after the work is done, for any network or for this one."""
    if network is not None and _extension(path) == ".mtx":
        matrix_market.check_holds(network)
    if network is not None and _extension(path) in _WRITERS.keys() - _WITH_ROOM:
        check_mark_fits_line(network.mark)
    if _extension(path) not in _WRITERS:
        raise InputError(f"cannot write {path}: its extension names no format; end it in {', '.join(_WRITERS)}")
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; give the name of a file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist; create it or write elsewhere")
        if not os.access(target.parent, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise InputError(f"cannot write {path}: permission denied; write elsewhere")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; fix that or write elsewhere") from None


def write_table(path: str | os.PathLike[str], header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV in UTF-8. Floats keep every digit, None is an empty cell, and no text can run as a formula."""
    cells = (map(guarded, row) for row in chain([header], rows))
    with atomic_write(path) as file:
        while text := csv_text(islice(cells, _ROWS_AT_ONCE)):
            file.write(text.encode(errors="backslashreplace"))


def _extension(path: str | os.PathLike[str]) -> str:
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix
