"""How much memory and how many cores the system, a container or a scheduler gives this process."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

# By controller, where its groups are mounted and the file of their limit. Version 2 names none.
_CGROUPS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
_THREAD_VARIABLES = (
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


def memory() -> float:
    """The bytes of physical memory, or the limit of a container, Slurm or ulimit if lower."""
    limits = [*_cgroup_limits(), _slurm_limit(), *_ulimits()]
    with contextlib.suppress(OSError):  # a sandbox may hide it
        limits.append(float(psutil.virtual_memory().total))
    return min(limits)


def cores() -> int:
    """The cores that affinity and a CPU quota leave, or fewer if a thread variable says so."""
    import joblib

    # OpenMP takes a list, whose first number is for the outermost loop.
    asked = [_parse_limit(os.environ.get(name, "").split(",")[0]) for name in _THREAD_VARIABLES]
    return int(min(joblib.cpu_count(), *asked))


def _parse_limit(text: str) -> float:
    """The limit that a text sets: a positive whole number, or infinity for "max", 0 or junk."""
    return float(text) if text.strip().isdecimal() and int(text) else math.inf


def _read(path: Path) -> str:
    """The text of a file, or nothing if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _cgroup_limits() -> Iterator[float]:
    """The limits of this process's control groups and of their ancestors, which all bind."""
    own = {}
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        own.update(dict.fromkeys(controllers.split(","), path))
    for controller, (mount, name) in _CGROUPS.items():
        # A container may see its own group at the mount itself, which is the last ancestor.
        group = PurePosixPath(own.get(controller, "").lstrip("/"))
        for each in (group, *group.parents):
            yield _parse_limit(_read(Path(mount, each, name)))


def _ulimits() -> Iterator[float]:
    """The bytes that ``ulimit -d`` and ``ulimit -v`` allow, which schedulers such as SGE set."""
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS):
            yield _parse_limit(str(resource.getrlimit(kind)[0]))  # none is -1, or vast


def _slurm_limit() -> float:
    """The bytes that Slurm granted the job on this node, or infinity outside a job.

    Not every cluster enforces that with a control group.
    """
    per_node, per_cpu, cpus = (
        _parse_limit(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (per_node if "SLURM_MEM_PER_NODE" in os.environ else per_cpu * cpus)
