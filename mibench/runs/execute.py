"""Jobs on this machine's cores."""

import os
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module

from joblib import Parallel, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError

from mibench.data.workers import start_worker
from mibench.errors import MibenchError
from mibench.runs.job import Job
from mibench.storage import write_text


@dataclass(frozen=True)
class Outcome:
    job: Job
    error: str | None = None


def attempt(job: Job) -> Outcome:
    """Do `job` unless it is done. A failure is returned, so that a sweep's other runs go on."""
    from mibench.runs.worker import do_job

    try:
        if not job.folder.is_dir():
            do_job(job)
    except MibenchError as error:
        return Outcome(job, f"In {job.label}: {error}")
    except Exception as error:
        log = job.run_folder / "error.log"
        write_text(log, traceback.format_exc())
        return Outcome(job, f"In {job.label}: {type(error).__name__}: {error} (details in {log})")
    return Outcome(job)


def _start_worker(parent: int, path: list[str], with_torch: bool) -> None:
    start_worker(parent, path)
    if with_torch:
        # Now, or joblib takes the growth after a classical job for a leak, and restarts the worker.
        import_module("mibench.training.teaching")


def run_locally(jobs: list[Job], n_jobs: int) -> Iterator[Outcome]:
    """Yield outcomes as they come. One pool serves all runs, and a failure stops no other job."""
    pool = Parallel(
        n_jobs if len(jobs) > 1 else 1,
        return_as="generator_unordered",
        batch_size=1,
        initializer=_start_worker,
        # With other arguments, joblib starts other workers.
        initargs=(os.getpid(), list(sys.path), "torch" in sys.modules),
    )
    try:
        yield from pool(delayed(attempt)(job) for job in jobs)
    except TerminatedWorkerError as error:
        raise MibenchError(
            "A worker was killed, most likely for lack of memory. Finished folds are kept: run the "
            "command again with a lower n_jobs."
        ) from error
