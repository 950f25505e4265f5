"""What the solvers return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse


def _make_arrays_read_only(result: object) -> None:
    for value in vars(result).values():
        for array in (value.data, value.indices, value.indptr) if sparse.issparse(value) else (value,):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


@dataclass(frozen=True, eq=False)
class TransportResult:
    """The immutable result of :func:`supervised_ot`. Copy an array before changing it."""

    coupling: Any = field(repr=False)
    """The n x m plan in float64: an array for a dense cost, CSR with the cost's entries for a sparse one."""
    mass: float
    """The sum of the coupling."""
    objective: float
    """The objective at the coupling, entropy and penalty included."""
    converged: bool
    """Whether the stopping test was met. The coupling is feasible either way."""
    n_iter: int
    """The number of iterations made."""
    history: np.ndarray = field(repr=False)
    """The relative error in the marginals after each iteration."""
    epsilon: float
    """The weight of the entropy, as given or as chosen."""
    gamma: float
    """The price of mass left behind, as given or as chosen."""

    def __post_init__(self) -> None:
        _make_arrays_read_only(self)


@dataclass(frozen=True, eq=False)
class GromovWassersteinResult:
    """The immutable result of :func:`supervised_gromov_wasserstein`. Copy an array before changing it."""

    coupling: np.ndarray = field(repr=False)
    """The dense n x m plan, zero outside the support."""
    support: np.ndarray = field(repr=False)
    """The n x m boolean matrix of usable pairs. No two conflict, and no allowed pair can be added."""
    mass: float
    """The sum of the coupling."""
    objective: float
    """The objective at the coupling, entropy and penalty included."""
    converged: bool
    """Whether the stopping test was met. The coupling is feasible either way."""
    n_iter: int
    """The number of Mirror-C steps made."""
    history: np.ndarray = field(repr=False)
    """The objective after each step."""
    epsilon: float
    """The weight of the entropy, as given or as chosen."""
    gamma: float
    """The price of mass left behind, as given or as chosen."""

    def __post_init__(self) -> None:
        _make_arrays_read_only(self)
