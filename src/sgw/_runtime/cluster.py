"""Whether a Dask cluster is in use, asked without importing Dask."""

import sys
from contextlib import suppress
from typing import Any


def is_dask_task() -> bool:
    """Tell whether this runs on a worker."""
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        with suppress(ValueError):
            return distributed.get_worker() is not None
    return False


def active_client() -> Any:
    """Return the current `dask.distributed` client, or None.

    A task gets none: if every worker thread waited for subtasks, the cluster would deadlock.
    """
    distributed = sys.modules.get("distributed")
    if distributed is not None and not is_dask_task():
        with suppress(ValueError):
            return distributed.default_client()
    return None
