"""The command as a user meets it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import standins
import yaml
from studies import only_run, tiny

import mibench
from mibench.config import CONF_DIR, load_config, load_configs
from mibench.csv_files import read_csv
from mibench.runs import worker


def test_the_main_job_scores_far_above_chance_and_leaves_its_files(command, tmp_path):
    only = ["test_subjects=[1]", "folds=[0]", "dataset.n_subjects=1", "tracking.enabled=false"]
    status, out, err = command(*only, f"output_dir={tmp_path}")
    assert (status, err) == (0, "")
    assert "simulated data; incomplete: 1 of 5 folds" in out and "Mean ± SD" in out
    run = only_run(tmp_path)
    scores, predictions = read_csv(run / "scores.csv"), read_csv(run / "predictions.csv")
    assert scores["accuracy"][0] > 0.8
    assert scores["accuracy"][0] == pytest.approx(
        (predictions.label == predictions.predicted).mean()
    )
    assert list(predictions)[-2:] == ["p_left_hand", "p_right_hand"]
    assert json.loads((run / "folds/1_0/split.json").read_text("utf-8"))["test"] == {"1": "200-399"}


def test_without_an_effect_it_scores_at_chance(tmp_path):
    settings = ["dataset.effect=0", "dataset.n_trials=200", "folds=[0]", "trainer.batch_size=50"]
    scores = mibench.run(*tiny(tmp_path, *settings))
    assert scores["accuracy"].mean() == pytest.approx(0.5, abs=0.06)  # three standard errors


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_openbmi_runs_through_moabbs_loader(tmp_path):
    standins.write_openbmi(tmp_path / "data", [1], n_trials=30)
    where = [f"data_dir={tmp_path}/data", f"output_dir={tmp_path}", "tracking.enabled=false"]
    scores = mibench.run("model=min2net", "dataset=openbmi", "subjects=[1]", "folds=[0]", *where)
    assert (scores["n_train"][0], scores["n_test"][0]) == (48, 60)
    assert scores["accuracy"][0] > 0.9


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("trainer.max_epoch=3", "Did you mean trainer.max_epochs?"),
        ("model=eegnett", "Did you mean eegnet?"),
        ("+trainer.colour=red", "no setting trainer.colour"),
        ("trainer.lr=fast", "trainer.lr='fast' is not valid"),
        ("model.margin=-1", "model.margin=-1 is not valid"),
        ("dataset.effect=2", "dataset.effect=2 is not valid"),
        ("seed=1,2", "-m seed=a,b"),
        ("reprot", "neither a command nor an override"),
        ("subjects=[1,9]", "9 does not exist. Choose from 1, 2, 3"),
        ("subjects=[1,2] test_subjects=[3]", "test_subjects: 3 does not exist"),
        ("folds=[5]", "no fold 5"),
        ("preprocess.channels=[C3,Xx]", "no channel Xx"),
        ("preprocess.tmax=9", "outside its epochs"),
        ("preprocess.band=[8,60]", "Nyquist"),
        ("protocol.n_folds=11", "too few for 11 folds"),
        ("trainer.lr=1e30", "became NaN"),
        ("model=eegnet loss=alphagrad", "this model has one"),
        ("model=wmb protocol=loso", "protocol=multi_source"),
        ("protocol=transfer protocol.pretrain=[{dataset:simulated,n_trials:20}]", "would leak"),
        ("launcher=slurm n_jobs=-1", "Give 1 or more"),
    ],
)
def test_bad_input_ends_in_one_message(command, tmp_path, overrides, message):
    status, out, err = command(*tiny(tmp_path, *overrides.split()))
    assert status == 1 and message in err and err.count("\n") == 1
    assert "Mean" not in out and not list(tmp_path.glob("runs/*/scores.csv"))


def test_a_missing_value_is_named(command):
    assert "Add dataset.path=" in command("dataset=files")[2]


def test_transfer_refuses_another_task_of_the_same_people(tmp_path):
    with pytest.raises(mibench.MibenchError, match="would leak"):
        pretrain = "protocol.pretrain=[physionet_fists_feet]"
        mibench.run("dataset=physionet", "protocol=transfer", pretrain, f"output_dir={tmp_path}")


def test_help_and_a_misspelt_key_import_no_heavy_library():
    script = (
        "import sys; from mibench.cli import main; main(['sead=1']);"
        "print({'torch', 'mne', 'mlflow', 'pandas', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("dataset=bci_iv_2a", (1, 0.1, 1, 100, 10)),
        ("dataset=bci_iv_2a protocol=subject_independent", (0.5, 0.1, 1, 1, 100)),
        ("dataset=smr_bci", (0.1, 0.1, 1, 1, 10)),
        ("dataset=smr_bci protocol=subject_independent", (0.1, 1, 0.1, 1, 100)),
        ("dataset=openbmi", (0.5, 0.5, 1, 1, 10)),
        ("dataset=bci_iv_2a loss.beta1=0.3 model.margin=2", (0.3, 0.1, 1, 2, 10)),
        ("dataset=bci_iv_2a loss=alphagrad", (1, 1, 1, 100, 10)),
    ],
)
def test_min2net_brings_its_headline_settings(overrides, expected):
    config = load_config(overrides.split())
    assert (
        *config.loss.weights.values(),
        config.model["margin"],
        config.trainer.batch_size,
    ) == expected


def test_the_p300_keeps_its_band_under_any_model():
    assert load_config(["dataset=p300", "model=eegnet"]).preprocess.band == (1, 24)


def test_the_p300_keeps_its_band_under_an_experiment_but_not_the_command_line():
    overrides = ["dataset=p300", "experiment=recommended"]
    assert load_config(overrides).preprocess.band == (1, 24)
    assert load_config([*overrides, "preprocess.band=[2,12]"]).preprocess.band == (2, 12)


def test_cfg_shows_what_will_be_used(command):
    shown = yaml.safe_load(command("model=eegnet", "protocol=loso", "--cfg", "job", "--resolve")[1])
    assert (shown["model"]["dropout"], shown["trainer"]["lr"]) == (0.25, 0.01)


@pytest.mark.parametrize("name", ["~/my données", "/a b/l'été (2)", "/x/01", "~/a,b"])
def test_paths_need_no_quoting(name):
    config = load_config([f"output_dir={name}", "subjects=[Zoé,2]"])
    found = config.output_dir.as_posix()
    assert found.endswith(name.lstrip("~")) and "~" not in found
    assert config.subjects == ["Zoé", "2"]


def test_the_digest_covers_what_changes_a_result_and_nothing_else(tmp_path):
    def run_name(output_dir, *overrides):
        scores = mibench.run(*tiny(tmp_path / output_dir, "model=csp", "folds=[0]", *overrides))
        return Path(scores["folder"][0]).parts[-3]

    same = [["folds=[1]"], ["test_subjects=[2]"], ["subjects=[3,1,2]"], ["loss.beta1=1"]]
    assert {run_name("b", *overrides) for overrides in same} == {run_name("a")}
    others = (
        "seed=1 dataset.seed=1 subjects=[1,2] protocol.seed=1 model.n_filters=4 preprocess.order=4"
    )
    assert len({run_name("a", override) for override in others.split()} | {run_name("a")}) == 7


def test_a_repeat_trains_nothing_and_more_folds_add_to_it(command, tmp_path, monkeypatch):
    overrides = tiny(tmp_path, "model=csp")
    first = mibench.run(*overrides, "folds=[1]")
    assert "15 folds: 3 done, 12 to train" in command(*overrides)[1]
    assert len(read_csv(only_run(tmp_path) / "scores.csv")) == 15
    monkeypatch.setattr(worker, "do_job", None)
    np.testing.assert_array_equal(mibench.run(*overrides, "folds=[1]")["seconds"], first["seconds"])


def test_a_sweep_goes_on_past_a_failure_and_shows_it(command, tmp_path):
    status, out, err = command("-m", *tiny(tmp_path, "folds=[0]", "trainer.lr=1e30,0.001"))
    assert status == 1 and "1 of 2 cells failed" in err and "became NaN" in out
    cells = read_csv(next(tmp_path.glob("sweeps/*/cells.csv")))
    assert cells["accuracy"].notna().tolist() == [False, True]


def test_an_aligned_run_is_marked(command, tmp_path):
    out = command(*tiny(tmp_path, "model=csp", "preprocess.align=riemann"))[1]
    assert "Note on these scores: simulated data; aligned on unlabelled test data." in out


def test_inspect_counts_trials_and_trains_nothing(command, tmp_path):
    status, out, _ = command("inspect", *tiny(tmp_path, "protocol=subject_independent"))
    assert status == 0 and out.count("10 / 10") == 6 and "would refuse these data" in out
    assert not (tmp_path / "runs").exists()


def test_list_shows_every_option_and_the_licences(command):
    out = command("list")[1]
    assert all(file.stem in out for file in CONF_DIR.glob("[mdpe]*/*.yaml")) and "ODC-By" in out


def test_the_beta_grid_has_the_papers_cells():
    jobs = load_configs(["experiment=min2net_beta_grid", "dataset=bci_iv_2a"])
    assert len({tuple(config.loss.weights.values()) for config, _ in jobs}) == len(jobs) == 27
    assert {(config.model["margin"], config.names["dataset"]) for config, _ in jobs} == {
        (1, "bci_iv_2a")
    }
