"""Waiting for a SLURM array, whose commands are played by shell scripts."""

import os
from types import SimpleNamespace

import pytest
import submitit

from mibench.runs import execute
from mibench.settings import Launcher

pytestmark = pytest.mark.skipif(os.name == "nt", reason="SLURM's commands are shell scripts here")


@pytest.fixture
def wait_through(tmp_path, monkeypatch):
    """Submit one job, whose task takes on these states in turn, and return its error."""
    scripts = {
        "sbatch": "echo Submitted batch job 7",
        "sacct": f"echo 'JobID|State|NodeList'; cat '{tmp_path}/state'",
        "srun": "",
        "scancel": "",
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(execute, "SECONDS_BETWEEN_QUERIES", -1)
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)
    config = SimpleNamespace(trainer=SimpleNamespace(threads=1))
    job = SimpleNamespace(folder=tmp_path / "fold", config=config)

    def wait_through(*states):
        left = list(states)

        def advance(_):
            state = left.pop(0)
            (tmp_path / "state").write_text(f"7|{state}|node\n")
            if state == "COMPLETED":
                job.folder.mkdir()

        monkeypatch.setattr(execute, "time", SimpleNamespace(sleep=advance))
        (outcome,) = execute.run_on_cluster([job], 1, Launcher(name="slurm"), tmp_path / "logs")
        assert not left
        return outcome.error

    return wait_through


@pytest.mark.parametrize("state", ["SUSPENDED", "CONFIGURING", "RESIZING", "REQUEUE_HOLD"])
def test_a_task_that_will_go_on_is_waited_for(state, wait_through):
    assert wait_through(state, state, "RUNNING", "COMPLETED") is None


@pytest.mark.parametrize("state", ["FAILED", "CANCELLED by 1000", "OUT_OF_MEMORY"])
def test_a_task_that_dies_after_a_suspension_is_reported(state, wait_through):
    assert "Array task 7 died" in wait_through("SUSPENDED", state)
