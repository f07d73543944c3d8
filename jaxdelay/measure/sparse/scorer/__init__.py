"""The sparse scorer: shortlists of a few nodes, among which the update engine scores every link exactly."""

from jaxdelay.measure.sparse.scorer.shortlists import scorer_of

__all__ = ["scorer_of"]
