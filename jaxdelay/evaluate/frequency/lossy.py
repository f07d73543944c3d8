"""Any sampled model that loses packets, from the balance of `loss.py`."""

from jaxtyping import Array

from jaxdelay.compute.arrays import Scalar
from jaxdelay.compute.backend import eager_or_compiled, xp
from jaxdelay.compute.loops import at_each
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.evaluator import Delays, stackwise
from jaxdelay.evaluate.frequency.changes import Changes
from jaxdelay.evaluate.frequency.evaluator import SAMPLED, Frequency
from jaxdelay.evaluate.frequency.loss import Balance
from jaxdelay.evaluate.frequency.variance import Accuracy, Channel
from jaxdelay.evaluate.frequency.whole_periods import Verdict
from jaxdelay.model.parts import Support


@pytree
class LossyFrequency(Frequency):
    """The variance in mean square. A change moves the noise at every node, so only a rough gain has an update."""

    TAKES = Support(f"{SAMPLED} packet_loss link_loss")

    @eager_or_compiled
    @stackwise(has_aux=True)
    def _value(self, tau: Delays) -> tuple[Array, Accuracy]:
        def at(tau: Scalar) -> tuple[Scalar, Accuracy]:
            balance = Balance.of(self._mean_channel(tau), self._own_branches(tau))
            return balance.value, balance.accuracy

        return at_each(at, tau)

    def _channel(self, tau: Scalar) -> Channel:
        mean = self._mean_channel(tau)
        return Balance.of(mean, self._own_branches(tau)).at_rest(mean)

    def _channel_of_changes(self, tau: Scalar, spare_weight: Scalar | float = 0.0) -> tuple[Channel, Scalar]:
        mean = self._mean_channel(tau, spare_weight)
        branches = self._own_branches(tau)
        balance = Balance.of(mean, branches)
        return balance.priced(mean, branches), balance.value

    def _verdict(self, tau: Scalar) -> Verdict:
        of_mean = super()._verdict(tau)
        balance = Balance.of(self.seeing()._mean_channel(tau), self._own_branches(tau))
        return of_mean._replace(
            is_stable=of_mean.is_stable & balance.is_stable,
            is_decided=of_mean.is_decided & balance.accuracy.decided,
            panels=xp.maximum(of_mean.panels, balance.panels),
        )

    def _own_branches(self, tau: Scalar) -> Changes:
        system = self.system
        branches = system.branches()
        is_valid = system.is_valid() & (tau >= 0) & (tau < xp.inf)
        branches = branches._replace(weights=xp.where(is_valid, branches.weights, 0))
        return Changes.of(system, tau, branches, branches.weights**2)
