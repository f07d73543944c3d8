"""`--latency FILE[:UNIT]`: the latencies in a second file, as a matrix or as a list of links."""

import os
from pathlib import Path

from jaxdelay.errors import InputError
from jaxdelay.io.loading import blaming, load_raw
from jaxdelay.network.attributes import names_in
from jaxdelay.network.latencies import LatencyFile
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.times import names_a_latency
from jaxdelay.network.values import Stated, named, stated_seconds, usual_weights
from jaxdelay.network.words import listed


def latency_path(rules: Rules, base: str | os.PathLike[str] = "") -> Path | None:
    """The file that `--latency` names, starting from `base`. A name without a dot or a folder is a column's."""
    name, _ = rules.latency_column or ("", "")
    path = Path(base, os.path.expanduser(name))  # noqa: PTH111 (never raises)
    is_like_a_path = "." in name or os.sep in name
    return path if is_like_a_path and os.path.isfile(path) else None  # noqa: PTH113 (never raises)


def read_latency_file(path: Path, rules: Rules) -> LatencyFile:
    """The latencies in the file that `rules` name."""
    name, unit = rules.latency_column or ("", "")
    with blaming(path):
        raw = load_raw(path, Rules(latency="latency"))
        stated = _latencies(raw)
        if raw.mark and raw.mark.latency:
            unit = "s"  # as they were saved
        return LatencyFile(path.name, raw, stated_seconds(raw, stated, name, unit, rules, raw.notes))


def _latencies(raw: RawGraph) -> Stated:
    """The values that are called latencies, or else the only ones."""
    names = names_in(raw.link_attributes)
    likely = ["latency"] if "latency" in names else [name for name in names if names_a_latency(str(name))]
    found = None if likely else usual_weights(raw)
    if found is None and len(likely or names) == 1:
        found = named(raw, (likely or names)[0])
    if found is None:
        among = f" among {listed(names)}" if names else ""
        raise InputError(f"cannot tell the latencies{among}; give a matrix, or links with a column called latency")
    return found
