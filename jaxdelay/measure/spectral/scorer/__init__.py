"""The dense scorer: resolvents that are kept current by updates of rank one, in a compiled loop."""

from jaxdelay.measure.spectral.scorer.dense import scorer_of

__all__ = ["scorer_of"]
