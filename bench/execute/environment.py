"""The environment of a process that makes runs: its threads, its encoding, and no MPI launcher."""

import os
from contextlib import suppress

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Left alone, glibc hands every large array back to the kernel, which then faults it in anew.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "SLURM_STEP", "OMPI_COMM_WORLD_", "OMPI_UNIVERSE_"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)
"""These tell MPI to join its launcher's job, which only the launched process itself can do."""
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHERS = ("hydra_", "mpiexec", "mpirun", "orte", "prte", "slurmstepd")


def worker_environment(threads: int) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    settings = dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"PYTHONIOENCODING": "utf-8"}
    return ALLOCATOR | inherited | settings


def has_fellow_ranks() -> bool:
    """Whether a launcher has started this very command on several ranks."""
    import psutil

    with suppress(psutil.Error):
        is_launched = psutil.Process(os.getppid()).name().startswith(_LAUNCHERS)
        return is_launched and any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    return False


def leave_launcher() -> bool:
    """Make MPI start on its own in this process. True if another rank has the same command.

    Ranks that a script of the user's started may each have their own command, so they all work.
    """
    rank = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0")
    for name in [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]:
        del os.environ[name]
    if rank != "0":
        import psutil

        with suppress(psutil.Error):
            return psutil.Process(os.getppid()).name().startswith(_LAUNCHERS)
    return False
