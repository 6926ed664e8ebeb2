"""Real processes: killed, run in parallel, or dealt to a job array."""

import signal
import time

import pandas as pd
import pytest
from studies import not_on_windows, only_run, start, tiny

import mibench
from mibench.csv_files import read_csv
from mibench.runs.execute import Share
from mibench.runs.store import StoredRun

STUDY = ["folds=[0,1,2]", "trainer.max_epochs=12"]


def predictions(output_dir):
    return read_csv(only_run(output_dir) / "predictions.csv")


def finished(output_dir):
    return {
        file: file.stat().st_mtime_ns for file in output_dir.glob("runs/*/folds/[!.]*/scores.json")
    }


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    output_dir = tmp_path_factory.mktemp("undisturbed")
    mibench.run(*tiny(output_dir, *STUDY))
    return predictions(output_dir)


SIGNALS = not_on_windows("one process cannot send these signals to another on Windows")
ARRAYS = not_on_windows("job arrays do not work on Windows")


@pytest.mark.parametrize(
    ("number", "n_jobs"),
    [
        pytest.param(None, 2, id="kill"),
        pytest.param(signal.SIGTERM, 1, marks=SIGNALS),
        pytest.param(signal.SIGINT, 1, marks=SIGNALS),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_scores(number, n_jobs, undisturbed, tmp_path):
    def hear_ctrl_c():  # a background shell hands SIGINT down ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)

    process = start(*tiny(tmp_path, *STUDY), f"n_jobs={n_jobs}", preexec_fn=number and hear_ctrl_c)
    while not finished(tmp_path) and process.poll() is None:
        time.sleep(0.02)
    time.sleep(0.1)
    process.send_signal(number) if number else process.kill()
    out, err = process.communicate(timeout=60)
    assert process.returncode != 0 and "Traceback" not in err and "Mean" not in out
    kept = finished(tmp_path)
    assert 0 < len(kept) < 9
    mibench.run(*tiny(tmp_path, *STUDY))
    assert kept.items() <= finished(tmp_path).items()
    pd.testing.assert_frame_equal(predictions(tmp_path), undisturbed, check_exact=True)


@pytest.mark.parametrize(
    "override", ["n_jobs=2", pytest.param("launcher=submitit_local", marks=ARRAYS)]
)
def test_workers_give_the_same_scores(override, undisturbed, tmp_path):
    mibench.run(*tiny(tmp_path, *STUDY, override))
    pd.testing.assert_frame_equal(predictions(tmp_path), undisturbed, check_exact=True)


def test_a_preempted_array_task_asks_for_the_same_jobs_again():
    assert Share().checkpoint(["job"], 2).args == (["job"], 2)


@pytest.mark.filterwarnings("ignore:Without validation trials")
@pytest.mark.parametrize("protocol", ["subject_dependent", "subject_independent"])
def test_folds_that_would_train_on_the_same_trials_are_trained_once(protocol, tmp_path):
    study = tiny(tmp_path, "model=csp", f"protocol={protocol}", "protocol.n_folds=2")
    once = mibench.run(*study, "validation=if_needed")
    assert list(once["fold"]) == [0, 0, 0]
    stored = StoredRun(only_run(tmp_path))
    assert stored.complete and stored.marks == ["simulated data"]
    assert "incomplete" not in " ".join(once["marks"])

    named = mibench.run(*study, "validation=if_needed", "folds=[1]")
    assert list(named["accuracy"]) == list(once["accuracy"])
    assert len(mibench.run(*study, "validation=if_needed")) == 6  # stored folds still count
    assert StoredRun(only_run(tmp_path)).complete
    assert len(mibench.run(*study, "validation=always")) == 6
