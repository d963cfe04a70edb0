"""The environment of a process that makes runs: its threads, its encoding, and no MPI launcher."""

import os
from contextlib import suppress

INTERRUPTED = "\nInterrupted. Finished runs are kept; the same command goes on from here."
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Left alone, glibc hands every large array back to the kernel, which then faults it in anew.
# These win over inherited values, such as those of Dask's nanny, so that times can be compared.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "SLURM_STEP", "OMPI_COMM_WORLD_", "OMPI_UNIVERSE_"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)
"""These tell MPI to join its launcher's job, which only the launched process itself can do."""
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHERS = ("hydra_", "mpiexec", "mpirun", "orte", "prte", "slurmstepd")


def worker_environment(threads: int) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    settings = dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"PYTHONIOENCODING": "utf-8"}
    return inherited | ALLOCATOR | settings


def _is_launched() -> bool:
    """Whether a launcher started this very process, and not a script of the user's."""
    import psutil

    with suppress(psutil.Error):
        return psutil.Process(os.getppid()).name().startswith(_LAUNCHERS)
    return False


def _numbers(names: tuple[str, ...]) -> list[int]:
    return [int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()]


def launched_ranks() -> int:
    """On how many ranks a launcher has started this very command."""
    count = max(_numbers(_SIZE_VARIABLES), default=1)
    return count if count > 1 and _is_launched() else 1


def launched_rank() -> int:
    """The launcher's number for this process."""
    return next(iter(_numbers(_RANK_VARIABLES)), 0)


def leave_launcher() -> bool:
    """Make MPI start on its own in this process. True if another rank has the same command.

    Ranks that a script of the user's started may each have their own command, so they all work.
    """
    rank = launched_rank()
    for name in [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]:
        del os.environ[name]
    return rank > 0 and _is_launched()
