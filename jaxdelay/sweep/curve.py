"""ρ_ss against delay for a family of networks, in memory that does not grow with the family."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass
class Curve:
    """Running sums and extremes, with one entry to a delay. Errors are left out; an unstable network counts as inf."""

    count: Any = 0
    tau_sum: Any = 0.0
    rho_sum: Any = 0.0
    least: Any = np.nan
    most: Any = np.nan

    def add(self, tau: NDArray[np.float64], rho_ss: NDArray[np.float64]) -> None:
        """Take in one network. An error is NaN."""
        known = ~np.isnan(rho_ss)
        self.count = self.count + known
        self.tau_sum = self.tau_sum + np.where(known, tau, 0)
        self.rho_sum = self.rho_sum + np.where(known, rho_ss, 0)
        self.least, self.most = np.fmin(self.least, rho_ss), np.fmax(self.most, rho_ss)

    def means(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The mean τ and the mean ρ_ss. They are NaN where every network failed."""
        count = np.where(self.count, self.count, np.nan)
        return self.tau_sum / count, self.rho_sum / count
