"""When NumPy stands in for a loop of many short steps, which compiled code runs several times as fast.

Compiling takes about as long as some thousands of such steps. So a process rents before it buys: NumPy takes its first
small questions, until their work would have paid for compiling. One small question then compiles nothing, and many
lose no more time than one compiling. Work is counted by size, so that a program takes the same way in every run.
"""

from dataclasses import dataclass

from jaxdelay.compute.backend import LARGE, is_always_compiled, on_host

_PRICE = 4.5e8
"""Of compiling, in about nanoseconds."""


@dataclass
class Rent:
    """The work that NumPy has done in the place of compiled loops."""

    paid: float = 0.0

    def allows(self, work: float, size: int) -> bool:
        """Whether NumPy takes so much more, on matrices of this size."""
        return size < LARGE and not is_always_compiled() and self.paid + work <= _PRICE

    def charge(self, work: float) -> None:
        """Count this work, if NumPy is doing it."""
        if on_host():
            self.paid += work

    @property
    def is_spent(self) -> bool:
        """Whether a loop should stop, and go on compiled."""
        return self.paid > _PRICE


RENT = Rent()
