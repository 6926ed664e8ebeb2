"""What a run shows, on a terminal of 80 columns too."""

import io
import re

import pytest
from rich.console import Console
from studies import tiny

import mibench
from mibench import terminal
from mibench.runs.store import by_subject
from mibench.terminal import progress

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")


@pytest.fixture
def screen(monkeypatch):
    """The lines of a terminal of 80 columns."""
    console = Console(file=io.StringIO(), force_terminal=True, width=80, markup=False)
    for module in (terminal, progress):
        monkeypatch.setattr(module, "console", console)
    return lambda: re.sub(r"\x1b\[[\d;?]*\w", "", console.file.getvalue()).splitlines()


def test_a_sweeps_table_joins_seeds_picks_on_validation_and_fits(command, screen, tmp_path):
    swept = ["model=csp", "model.n_filters=1,2", "model.classifier=lda,logistic", "seed=0,1"]
    overrides = tiny(tmp_path, *swept, "folds=[0]", "augment.shift=0.5", "dataset.effect=0.4")
    assert command("-m", *overrides)[0] == 0
    rows = [line for line in screen() if line.count("±") == 3]
    assert len(rows) == 5 and rows[-1].startswith("Picked on validation")
    scores = mibench.run(*overrides, multirun=True)
    first = scores[(scores["model.n_filters"] == "1") & (scores["model.classifier"] == "lda")]
    accuracy = 100 * by_subject(first)["accuracy"]
    assert rows[0].split()[:5] == [
        "1",
        "lda",
        f"{accuracy.mean():.1f}",
        "±",
        f"{accuracy.std():.1f}",
    ]


def test_a_sweep_says_that_its_rows_have_unlike_inputs(command, tmp_path):
    out = command("-m", "model=csp,fbcsp", "model.classifier=lda", *tiny(tmp_path, "folds=[0]"))[1]
    assert re.search(r"^csp.*: 8.30 Hz", out, re.MULTILINE)
    assert re.search(r"^Warning: .*preprocess\.band=", out, re.MULTILINE)


def test_an_open_fold_is_reported_off_a_terminal(command, tmp_path, monkeypatch):
    import time

    from mibench.models.base import Network

    monkeypatch.setattr(progress, "LINE_SECONDS", 0.05)
    monkeypatch.setattr(Network, "finish", lambda _: time.sleep(0.5))
    out = command(*tiny(tmp_path, "folds=[0]", "test_subjects=[2]"))[1]
    assert re.search(r"^subject 2, fold 0: epoch \d/2", out, re.MULTILINE)


def test_a_workers_line():
    state = {"trial": 3, "n_trials": 20, "stage": "finetune", "epoch": 10, "max_epochs": 100}
    state |= {"val_accuracy": 0.715, "seconds_per_epoch": 2.0, "resumed": True}
    assert progress.describe(state) == (
        "candidate 3/20, finetune, epoch 10/100, validation 71.5 %, up to 0:03:00 left, resumed"
    )


@pytest.mark.parametrize(("protocol", "told"), [("subject_dependent", True), ("holdout", False)])
def test_the_test_part_is_named_only_where_it_is_used(command, tmp_path, protocol, told):
    from studies import write_subject

    write_subject(tmp_path / "data", 1)
    files = ["dataset=files", f"dataset.path={tmp_path / 'data'}", f"output_dir={tmp_path}"]
    out = command("model=csp", *files, f"protocol={protocol}", "tracking.enabled=false")[1]
    assert ("The test part is the last session" in out) == told
