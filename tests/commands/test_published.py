"""The papers' tables, alone and beside our runs, and the scripts that repeat a table."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from reports import ONE, store
from scipy.stats import kendalltau

from mibench.config import CONF_DIR, load_configs
from mibench.config.loader import add_user_folder
from mibench.report.methods._commands import Repeater
from mibench.report.papers import TABLES, records
from mibench.report.papers._columns import PublishedColumns
from mibench.report.papers._tables import paper_tables
from mibench.report.results import Result, gather
from mibench.runs.store import StoredRun, stored_runs
from mibench.terminal._published import show_published

LATENT = {8: 66.47, 20: 65.23, 64: 63.18, 256: 62.16}  # the MIN2Net paper's, on BCI IV 2a


def latent(output_dir, size, accuracy, n_subjects=9, changes=None):
    scores = {str(subject + 1): [(accuracy, 0.7)] for subject in range(n_subjects)}
    changes = {"model.latent_dim": size} | (changes or {})
    run = StoredRun(store(output_dir, scores, "dataset=bci_iv_2a", changes))
    return Result.of(f"latent_dim={size}", [run])


def shown(columns, result):
    return dict(zip(columns.header, (cell.text for cell in columns.cells(result)), strict=True))


def test_every_figure_is_in_one_listed_table_that_is_an_experiment(command):
    listing = command("published")[1]
    assert all(name in listing for name in TABLES)
    assert all((CONF_DIR / f"experiment/{name}.yaml").exists() for name in TABLES)
    n_rows = sum(len(table.rows) for name in TABLES for table in paper_tables(name))
    assert n_rows == len(records("scores"))
    assert sum(len(each.rows) for each in paper_tables("complexity")) == len(records("complexity"))


def test_a_table_is_printed_with_its_source_and_as_other_peoples(command):
    status, out, _ = command("published", "MIN2Net_latent")
    assert status == 0 and "latent-size table of the MIN2Net paper" in out
    assert re.search(r"subject_dependent model.latent_dim=8 +66.47 ± 16.31† +65.67 ± 18.38", out)
    assert "† Chosen on test data" in out and "None was measured with mibench" in out


def test_a_figure_that_no_run_can_match_is_printed_with_the_reason_and_notes_come_once(command):
    out = command("published", "wmb")[1]
    assert re.search(r"model=fbcnet \[2\] +81.83 ± 12.09†", out)
    assert "[2] no run of mibench is comparable: the paper's network differs" in out
    assert out.count("no training recipe") == out.count("High-Gamma is not released") == 1
    assert out.index("prints 76.48") < out.index("Table II")
    assert "88.60 ± 9.00" in command("published", "eegsym")[1]


@pytest.mark.parametrize(
    ("name", "message"), [("min2net_latnt", "min2net_latent?"), ("wmb_structure", "no published")]
)
def test_an_unknown_table_is_explained(command, name, message):
    status, _, err = command("published", name)
    assert status == 1 and message in err


def test_a_shortened_run_gets_its_own_rows_figure_every_reason_and_no_difference(tmp_path, capsys):
    short = latent(tmp_path, 64, 0.9, n_subjects=3, changes={"trainer.max_epochs": 2})
    row = shown(PublishedColumns([short]), short)
    assert row == {
        "Published accuracy %": "63.18 ± 16.01†",
        "Published F1 %": "61.25 ± 18.56",
        "Not comparable": "3 of 9 subjects; other trainer.max_epochs",
    }
    whole = latent(tmp_path, 8, 0.7)
    columns = PublishedColumns([short, whole])
    assert [shown(columns, each)["Ours minus published"] for each in (short, whole)] == [
        "–",
        "+3.53",
    ]
    assert "rankings" not in " ".join(columns.notes)
    show_published([short, whole])
    out = capsys.readouterr().out
    assert re.search(r"latent_dim=64 \[1\] +90.00 +63.18", out)
    assert "[1] not comparable: 3 of 9 subjects" in out


def test_a_setting_that_the_paper_never_tried_is_told_whose_figure_it_got(tmp_path):
    odd = latent(tmp_path, 20, 0.7, changes={"loss.beta1": 0.3, "loss.beta2": 1, "model.margin": 1})
    reason = shown(PublishedColumns([odd]), odd)["Not comparable"]
    assert (
        reason.startswith("other loss.")
        and "the figure is for loss.beta1=0.1 loss.beta2=1" in reason
    )


@pytest.mark.parametrize(("ours", "n_same"), [([70, 60, 65, 55], 5), ([50, 60, 60, 70], 0)])
def test_complete_runs_are_ranked_against_the_paper(tmp_path, ours, n_same):
    results = [latent(tmp_path, size, each / 100) for size, each in zip(LATENT, ours, strict=True)]
    scores = {str(subject): [(0.99, 0)] for subject in range(9)}
    elsewhere = Result.of("", [StoredRun(store(tmp_path, scores, "dataset=bci_iv_2b model=wmb"))])
    (note,) = [each for each in PublishedColumns([*results, elsewhere]).notes if "rankings" in each]
    tau = kendalltau(ours, list(LATENT.values())).statistic
    assert f"{n_same} of 6 pairs" in note and f"τ = {tau:.2f}" in note
    assert f"is {(sum(ours) - sum(LATENT.values())) / 4:+.2f} points" in note


def arguments_from(script, **variables):
    """What each `mibench` of `script` is given by a real shell."""
    if not shutil.which("sh"):
        pytest.skip("no POSIX shell")
    echo = shlex.join([sys.executable, "-Sc", "import json, sys; print(json.dumps(sys.argv[1:]))"])
    text = f'mibench() {{ {echo} "$@"; }}\n{script}'
    out = subprocess.check_output(["sh", "-c", text], env=os.environ | variables, text=True)
    return list(map(json.loads, out.splitlines()))


def script_of(output_dir, as_grid=True):
    repeater = Repeater()
    lines = repeater.commands(gather(stored_runs(output_dir), ["My grid"]), as_grid)
    return repeater.script(lines, ["mibench", "report"])


def test_a_script_takes_its_paths_from_variables(tmp_path):
    changes = {"dataset.path": "/ann's $HOME/é", "data_dir": "/my/data", "name": "/my/data"}
    store(tmp_path, ONE, "model=csp dataset=files dataset.path=/x", changes)
    script = script_of(tmp_path)
    assert "/ann" not in script.partition("\nmibench")[2]

    def composed(**variables):
        ((config, _),) = load_configs(arguments_from(script, **variables)[0], False)
        return config.dataset["path"], config.data_dir.as_posix(), config.name

    assert composed() == ("/ann's $HOME/é", "/my/data", "/my/data")
    assert composed(DATASET_PATH="/b, [c]", DATA_DIR="/o'd") == ("/b, [c]", "/o'd", "/my/data")


def test_a_script_keeps_a_sweeps_name_and_gives_each_swept_path_a_variable(tmp_path):
    for path in ("/far/one", "/far/one two"):
        store(tmp_path, ONE, "model=eegnet", {"model.weights": path, "name": "My grid"})
    train, _ = arguments_from(script_of(tmp_path), WEIGHTS="/a", WEIGHTS_2="/b c")
    configs = [config for config, _ in load_configs(train[1:], True)]
    assert [(c.model["weights"], c.name) for c in configs] == [
        ("/a", "My grid"),
        ("/b c", "My grid"),
    ]
    assert "My grid" not in script_of(tmp_path, as_grid=False)  # it would label each row


def test_a_script_keeps_a_config_dir_that_holds_only_code(tmp_path, monkeypatch):
    (own := tmp_path / "my code").mkdir()
    (own / "scripted_step.py").write_text("from sklearn.preprocessing import FunctionTransformer\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("mibench.config.loader._user_folders", [])
    monkeypatch.setenv("PYTHONPATH", "")
    add_user_folder(own)
    store(tmp_path, ONE, "model=csp", {"dataset._target_": "scripted_step.Source"})
    script = script_of(tmp_path)
    for variables, folder in (({}, str(own)), ({"CONFIG_DIR": "/a b"}, "/a b")):
        lines = arguments_from(script, **variables)
        assert [words[-2:] for words in lines] == [["--config-dir", folder]] * 2
