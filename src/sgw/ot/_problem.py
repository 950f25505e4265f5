"""The data of one sGW problem."""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """Checked float64 inputs. The pairs (i, j) and (k, l) conflict if `|D1[i, k] - D2[j, l]| > rho`."""

    D1: np.ndarray
    D2: np.ndarray
    a: np.ndarray
    b: np.ndarray
    rho: float
    allowed: np.ndarray  # false too wherever a mass is zero or the cost infinite
    cost: np.ndarray  # zero outside `allowed`

    def transposed(self) -> "Problem":
        """Swap the two sides."""
        return Problem(
            D1=self.D2, D2=self.D1, a=self.b, b=self.a, rho=self.rho, allowed=self.allowed.T, cost=self.cost.T
        )

    @property
    def max_mass(self) -> float:
        """The most that any plan can carry."""
        return float(min(self.a.sum(), self.b.sum()))

    @property
    def diameter(self) -> float:
        """The largest distance, and so the largest distortion."""
        return float(max(self.D1.max(), self.D2.max()))
