"""Supervised optimal transport and supervised Gromov-Wasserstein transport on plain arrays."""

from sgw.ot._gromov_wasserstein import supervised_gromov_wasserstein
from sgw.ot._results import GromovWassersteinResult, TransportResult
from sgw.ot._transport import supervised_ot

__all__ = ["GromovWassersteinResult", "TransportResult", "supervised_gromov_wasserstein", "supervised_ot"]
