"""The parts of a model, and which combinations of them each formula takes.

A part is a field of `System` or of its `Agent` that differs from its default, or something that a question adds to it.
Every evaluator, objective and bound lists what it takes, and refuses the rest by name. So a new field cannot fall
through to formulas that know nothing of it.
"""

import itertools
from collections.abc import Sequence

from jaxdelay.errors import InputError

Parts = frozenset[str]

_IN_WORDS = {
    "latency": "latencies",
    "own_latency": "a fresh own state",
    "directed": "directions",
    "agent": "other agents",
    "unlike": "unlike agents",
    "headway": "a headway",
    "physical": "a physical layer",
    "output_derivative": "velocities as the output",
    "period": "a period",
    "packet_loss": "packet loss",
    "link_loss": "a loss to each link",
    "sensor_noise": "sensor noise",
    "effort": "a weight on the effort",
    "output": "an output",
    "surrogate": "the surrogate",
}


class Support:
    """The combinations of parts that something takes. Each is written as the parts' names, and stands for fewer too."""

    def __init__(self, *combinations: str | Parts) -> None:
        self.combinations = [frozenset(each.split()) if isinstance(each, str) else each for each in combinations]

    def takes(self, parts: Parts) -> bool:
        """Whether some combination holds them all."""
        return any(parts <= combination for combination in self.combinations)

    def obstacle(self, parts: Parts) -> str:
        """In words: the parts that it never takes, or else the fewest that it does not take together."""
        alone = [part for part in sorted(parts) if not self.takes(frozenset([part]))]
        if "unlike" in alone and "agent" in alone:  # the one says the other
            alone.remove("agent")
        if alone:
            return _in_words(alone)
        subsets = (
            subset for size in range(2, len(parts) + 1) for subset in itertools.combinations(sorted(parts), size)
        )
        fewest = next(subset for subset in subsets if not self.takes(frozenset(subset)))
        return f"both {_in_words(fewest)}" if len(fewest) == 2 else f"{_in_words(fewest)} together"

    def check(self, parts: Parts, what: str, remedy: str = "leave that out") -> None:
        """Refuse any other combination."""
        if not self.takes(parts):
            raise InputError(f"{what} is not offered with {self.obstacle(parts)}; {remedy}")


def _in_words(parts: Sequence[str]) -> str:
    # In the order of the table, with any part that it lacks at the end.
    *others, last = [words for part, words in _IN_WORDS.items() if part in parts] + sorted({*parts} - {*_IN_WORDS})
    return f"{', '.join(others)} and {last}" if others else last


PLANT = "unlike headway physical output_derivative"
"""The parts that make a real plant of a network, for the lists that take them all."""

ADDED_NOISE = frozenset({"packet_loss", "link_loss", "sensor_noise"})
"""The parts by which a network is noisier than its mean network."""

MODES = Support("leaders period packet_loss effort output noise")
"""The network, or its mean under packet loss, is a symmetric matrix whose λ_n decides whether that is stable."""

CLOSED_FORMS = Support("leaders period effort output noise")
"""The modes of that matrix give ρ_ss."""

TRACES = Support("leaders period output surrogate", "leaders period effort noise surrogate")
"""ρ_ss is a sum of traces of resolvents. So it is convex in the weights, and a change to a branch has a closed form."""
