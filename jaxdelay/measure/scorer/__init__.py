"""What adding or removing whole links would do. Every discrete search runs on a `Scorer`."""

from jaxdelay.measure.scorer.generic import scorer_of
from jaxdelay.measure.scorer.interface import Scorer, SearchTask

__all__ = ["Scorer", "SearchTask", "scorer_of"]
