"""Refuse at once what cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

CGROUP_LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
BYTES_THAT_ALWAYS_FIT = 2**28  # not worth asking the system about


def memory_limit() -> float:
    """Return the bytes that the machine, its container or the process's limits allow, where known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in CGROUP_LIMIT_FILES:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, work: str, cure: str) -> None:
    """Refuse work that needs more than the limit."""
    if n_bytes > BYTES_THAT_ALWAYS_FIT and n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{work} needs about {n_bytes / 2**30:,.1f} GB of memory; the limit here is "
            f"{limit / 2**30:,.1f} GB. {cure}"
        )
