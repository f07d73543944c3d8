"""Noisy sensors on a network that has modes. They act as more noise at each listener, which the modes then take."""

from typing import cast

import numpy as np
from jaxtyping import Array

from jaxdelay.compute.arrays import PerNode, Scalar, Square, namespace
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.agents.evaluator import Modal
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.evaluator import Answer, Delays, Evaluator, PerBranch, Taylor
from jaxdelay.evaluate.frequency.evaluator import Frequency, check_integral
from jaxdelay.model.branches import Branches
from jaxdelay.model.parts import Support
from jaxdelay.model.signal import with_more_noise


@pytree
class Sensing(Evaluator):
    """That noise depends on the weights, so what a branch does takes the integral, and has its limit on the nodes."""

    TAKES = Support("leaders period sensor_noise effort output noise", "agent leaders sensor_noise effort noise")

    @property
    def work_size(self) -> int:
        """It takes a dense matrix, however few the links."""
        return self.n**2

    def value(self, tau: Delays) -> Delays:
        return self.evaluate(tau).value

    def evaluate(self, tau: Delays) -> Answer:
        answer = self._under_all_noise().evaluate(tau)
        system = self.system
        if system.effort is None or system.period is None:
            return answer
        # A command that is held has the sensors' own scatter in it too.
        scatter = system.effort.of_effort * system.sensed_noise().sum() / system.period
        return answer._replace(value=answer.value + namespace(scatter).where(system.is_valid(), scatter, 0))

    def margin(self) -> Scalar:
        margin = self._under_all_noise().seeing().margin()
        is_valid = self.system.is_valid()
        return namespace(margin, is_valid).where(is_valid, margin, 0)

    def covariance(self, tau: Scalar) -> Square:
        return self._under_all_noise().covariance(tau)

    def node_variance(self, tau: Scalar) -> PerNode:
        return self._under_all_noise().node_variance(tau)

    def delay_slope(self, tau: Delays) -> Delays:
        return self._under_all_noise().delay_slope(tau)

    def sensitivity(self, tau: Scalar, branches: Branches) -> PerBranch:
        return self.by_integral().sensitivity(tau, branches)

    def gain(self, tau: Scalar, changes: Branches) -> PerBranch:
        return self.by_integral().gain(tau, changes)

    def value_and_slopes(self, tau: Scalar) -> tuple[Scalar, PerBranch]:
        return self.by_integral().value_and_slopes(tau)

    def expansion(self, tau: Scalar) -> Taylor:
        return self.by_integral().expansion(tau)

    def by_integral(self) -> Frequency:
        """The evaluator of the same model that needs no modes."""
        check_integral(self.n)
        return Frequency(self.system, self.output, self.noise)

    def _under_all_noise(self) -> Evaluator:
        system = self.system
        sensed = system.sensed_noise()
        is_valid = system.is_valid()
        noise = with_more_noise(self.noise, sensed)
        noise = cast(Array, namespace(noise, is_valid).where(is_valid, noise, np.inf))
        kind = Dense if system.agent.is_the_papers else Modal
        return kind(system.changed(sensor_noise=0.0)).seeing(self.output, noise)
