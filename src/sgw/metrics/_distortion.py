"""How well the alignment keeps distances."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input.sides import Queries


def distortion(adata1: AnnData, adata2: Queries | None = None, *, key: str = "sgw") -> float:
    r"""Return the root-mean-square change in the distance between two matched landmarks.

    With the landmark coupling :math:`P` and the geodesic distances that were aligned, this is

    .. math::

        \sqrt{\sum_{ijkl} (D^1_{ik} - D^2_{jl})^2 P_{ij} P_{kl}} \Big/ \sum_{ij} P_{ij}.

    It needs no known answer. Matching less can always lower it, so read it beside the overlap in
    :func:`sgw.get.summary`. After subsetting, only the landmarks that remain count.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`, for which both sums run over all batches.
    key
        The `key_added` of the alignment.

    Returns
    -------
    From 0 to `rho`, in its units: the mean distance between two cells is about 1. NaN if nothing matched.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query, rho=0.3)
    >>> sgw.metrics.distortion(reference, query) <= 0.3
    True
    """
    loss = squared_mass = 0.0
    for pairing in _store.load(adata1, adata2, key):
        plan = pairing.remaining_landmark_coupling
        D1, D2 = pairing.problem.D1.astype(float), pairing.problem.D2.astype(float)
        p, q = plan.sum(axis=1), plan.sum(axis=0)
        # The Gromov-Wasserstein loss with its square expanded, in terms of the marginals p and q.
        loss += p @ D1**2 @ p + q @ D2**2 @ q - 2 * np.vdot(D1 @ plan @ D2, plan)
        squared_mass += plan.sum() ** 2
    return float(np.sqrt(max(loss, 0) / squared_mass)) if squared_mass else float("nan")
