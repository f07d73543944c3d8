"""Words that the reports of several commands share."""

from __future__ import annotations

from collections.abc import Hashable

import jaxdelay as jd

HARD_LIMIT = "no network on these nodes does better at this delay"


def headline(network: jd.Network, *details: str) -> str:
    """A network's name and size, and those of the details that say anything."""
    size = f"{network.name or 'network'}: {network.n} nodes, {link_count(network.m)}"
    return ", ".join(filter(None, (size, *details)))


def link_count(count: int) -> str:
    """Such as `1 link` or `3 links`."""
    return f"{count} links" if count > 1 else f"{count} link"


def name_of(network: jd.Network, node: Hashable) -> str:
    """The name that people see for the node of this label. A leader's feed comes from None."""
    return "reference" if node is None else network.names[network.index(node)]
