"""A result knows the code, settings and trials that made it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from studies import only_run, tiny, write_subject

import mibench
from mibench._garbage import close_unused_maps
from mibench.csv_files import read_csv
from mibench.report.results import gather
from mibench.runs.store import by_subject, stored_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

MODEL = '''
from torch import nn
from {name}_parts import GAIN

class Power(nn.Module):
    """Log power."""
    def __init__(self, n_chans, n_classes):
        super().__init__()
        self.head = nn.Sequential(nn.BatchNorm1d(n_chans), nn.Linear(n_chans, n_classes))

    def forward(self, x):
        return self.head(1 * GAIN * x.var(-1).log())
'''
ONE_FOLD = ["test_subjects=[1]", "folds=[0]"]


class Mine:
    """A user's model of two modules."""

    def __init__(self, folder):
        self.name, self.folder, self.output = folder.name, folder / "mine", folder / "out"
        self.model, self.parts = (self.folder / f"{self.name}{end}.py" for end in ("", "_parts"))
        (self.folder / "model").mkdir(parents=True)
        (self.folder / "model/power.yaml").write_text(f"_target_: {self.name}.Power")
        self.model.write_text(MODEL.format(name=self.name))
        self.parts.write_text("GAIN = 1")

    def edit(self, file, old, new):
        file.write_text(file.read_text().replace(old, new))

    def run(self, *overrides):
        quick = ["model=power", "trainer.lr=0.1", "trainer.batch_size=4", *ONE_FOLD]
        return mibench.run(*tiny(self.output, *quick, *overrides), config_dir=self.folder).iloc[0]


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", os.environ.get("PYTHONPATH", ""))
    return Mine(tmp_path)


@pytest.mark.parametrize("where", ["model", "parts"])
def test_a_fix_between_two_calls_in_one_process_is_trained(mine, where):
    broken, fixed = {"model": ("0 *", "1 *"), "parts": ("= 0", "= 1")}[where]
    file = getattr(mine, where)
    mine.edit(file, fixed, broken)
    first = mine.run()
    mine.edit(file, broken, fixed)
    with pytest.warns(UserWarning, match=f"superseded: the code of {file.stem} has changed"):
        second = mine.run()
    assert first["accuracy"] == 0.5 and second["accuracy"] > 0.8
    mine.edit(file, fixed, broken)
    assert mine.run()["seconds"] == first["seconds"]
    superseded = {run.folder for run in stored_runs(mine.output) if run.superseded}
    assert superseded == {Path(second["folder"]).parents[1]}


def test_comments_docstrings_and_the_folders_place_are_no_part_of_a_method(mine):
    first = mine.run()
    mine.edit(mine.model, '"""Log power."""', '"""Power."""  # to be tidied\n')
    mine.folder = mine.folder.rename(mine.folder.with_name("moved"))
    assert mine.run()["seconds"] == first["seconds"]


def test_a_namesake_in_another_folder_is_another_model(mine):
    first = mine.run()
    mine.folder = shutil.copytree(mine.folder, mine.folder.with_name("other"))
    (mine.folder / mine.parts.name).write_text("GAIN = 0")
    assert mine.run()["accuracy"] == 0.5 < first["accuracy"]


@pytest.mark.parametrize(
    "imports",
    [
        "from {folder} import gain as parts",
        "parts = __import__('importlib').import_module(f'{folder}.{{\"gain\"}}')",
        "import sys; sys.path.append({path!r}); import gain as parts",
    ],
)
def test_a_helper_counts_however_it_is_imported(mine, imports):
    helper = mine.folder / f"{mine.name}_blocks/gain.py"
    helper.parent.mkdir()
    helper.write_text("GAIN = 1")
    line = imports.format(folder=helper.parent.name, path=str(helper.parent))
    mine.edit(mine.model, f"from {mine.name}_parts import GAIN", f"{line}\nGAIN = parts.GAIN")
    first = mine.run()
    helper.write_text("GAIN = 0")
    assert mine.run()["accuracy"] == 0.5 < first["accuracy"]


def test_a_decoder_is_refused_once_its_code_predicts_otherwise(mine):
    folder = mine.run()["folder"]
    mine.edit(mine.parts, "GAIN = 1", "GAIN = UNUSED = 1")
    mibench.load_decoder(folder)
    mine.edit(mine.parts, "1", "-1")
    with pytest.raises(mibench.MibenchError, match="would now give different predictions"):
        mibench.load_decoder(folder)


def test_the_estimator_fits_the_file_as_it_is_now(mine):
    trials, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 100)), np.arange(20) % 2

    def spread():
        estimator = mibench.Classifier(
            "power", ["trainer.max_epochs=1"], 100, config_dir=mine.folder
        )
        return np.ptp(estimator.fit(trials, labels).predict_proba(trials)[:, 0])

    assert spread() > 0.01
    mine.edit(mine.parts, "1", "0")
    assert spread() < 1e-6


def test_an_edited_member_of_an_ensemble_is_trained_again(mine):
    ensemble = ["model=csp", f"ensemble.also=[{{_target_:{mine.name}.Power}}]"]
    first = mine.run(*ensemble)
    mine.edit(mine.parts, "1", "0")
    mine.run()
    assert [run.name[:3] for run in stored_runs(mine.output) if run.superseded] == ["csp"]
    assert mine.run(*ensemble)["log_loss"] > first["log_loss"]


def test_old_and_new_code_are_not_averaged_as_seeds(mine):
    mine.run("seed=0")
    mine.edit(mine.parts, "1", "0")
    mine.run("seed=1")
    mine.run("seed=2")
    results = gather(stored_runs(mine.output))
    assert sorted([run.config.seed for run in each.runs] for each in results) in (
        [[0], [1, 2]],
        [[0], [2, 1]],
    )
    assert len({result.label for result in results}) == 2


def test_a_worker_refuses_code_that_changed_after_planning(mine):
    from mibench.config import load_config
    from mibench.runs.schedule import Cell, Schedule

    overrides = tiny(mine.output, "model=power", *ONE_FOLD)
    schedule = Schedule([Cell(load_config(overrides, mine.folder))])
    mine.edit(mine.parts, "1", "0")
    (outcome,) = schedule.execute()
    assert "_parts was edited during the run" in outcome.error


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_commit_and_each_folds_device_are_recorded(mine):
    git = ["git", "-C", mine.folder, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in ("init -q", "add .", "commit -qm first"):
        subprocess.run([*git, *words.split()], check=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    record = json.loads(Path(mine.run()["folder"], "fold.json").read_text("utf-8"))
    assert (record["own_commit"], record["device"]) == (commit, "cpu")
    assert stored_runs(mine.output)[0].info["provenance"]["own_commit"] == commit


CHECKOUT_SCRIPT = """
import gc; gc.disable()
import sys, warnings, mibench, mibench.code.release
from pathlib import Path
warnings.simplefilter("ignore")
step, *overrides = sys.argv[1:]
model = Path(mibench.__file__).with_name("models") / "classifiers.py"
if step == "first":
    mibench.code.release.seal()
print(mibench.run(*overrides)["accuracy"][0])
if step == "first":
    model.write_text(model.read_text().replace("softmax(decisions,", "softmax(-decisions,"))
    try:
        mibench.run(*overrides)
    except mibench.MibenchError as error:
        print(error)
"""


def test_an_edited_built_in_model_is_trained_again_after_a_restart(tmp_path):
    from mibench.config import CONF_DIR

    shutil.copytree(Path(mibench.__file__).parent, tmp_path / "mibench")
    shutil.copytree(CONF_DIR, tmp_path / "conf")

    def run(step):
        words = [sys.executable, "-c", CHECKOUT_SCRIPT, step, *tiny("out", "model=csp", *ONE_FOLD)]
        return subprocess.check_output(words, cwd=tmp_path, text=True).splitlines()

    before, refusal = run("first")
    assert "classifiers.py was edited" in refusal and "Restart Python" in refusal
    assert float(run("second")[0]) == pytest.approx(1 - float(before)) and float(before) > 0.7


def test_a_notebooks_class_is_known_by_what_it_is_now(mine, monkeypatch):
    namespace = vars(sys.modules["__main__"])
    source = MODEL.replace("from {name}_parts import GAIN", "")

    def run(gain, source):
        for name in ("nn", "Power"):
            monkeypatch.setitem(namespace, name, None)
        monkeypatch.setitem(namespace, "GAIN", gain)
        exec(source, namespace)
        return mine.run("model._target_=__main__.Power")

    first = run(1, source)
    assert run(1, source)["seconds"] == first["seconds"] and first["accuracy"] > 0.8
    assert run(0, source)["accuracy"] == run(1, source.replace("1 *", "0 *"))["accuracy"] == 0.5


def test_idle_settings_make_one_run_and_one_comparison(command, tmp_path):
    overrides = tiny(tmp_path, "folds=[0]", "trainer.lr=0.1,0.01")
    status, out, _ = command("-m", "model=eegnet,csp", *overrides)
    assert status == 0 and "trainer.lr has no effect on csp" in out
    assert "has no effect on eegnet" not in out
    assert sorted(each.name("model") for each in gather(stored_runs(tmp_path))) == [
        "csp",
        "eegnet",
        "eegnet",
    ]


@pytest.fixture
def lab(tmp_path):
    for subject in (1, 2, 3):
        write_subject(tmp_path / "data", subject)
    where = [f"dataset.path={tmp_path / 'data'}", f"output_dir={tmp_path}"]
    return ["model=csp", "dataset=files", *where, "folds=[0]", "tracking.enabled=false"]


def superseded(output_dir):
    return {len(run.info["folds"]): run.superseded for run in stored_runs(output_dir)}


def test_a_new_subject_trains_only_the_folds_that_see_it(command, lab, tmp_path):
    command(*lab)
    command(*lab, "protocol=loso")
    write_subject(tmp_path / "data", 4)
    assert "4 folds: 3 done, 1 to train" in command(*lab)[1]
    assert "4 folds: 0 done, 4 to train" in command(*lab, "protocol=loso")[1]
    assert superseded(tmp_path) == {3: "the data have changed", 4: None}
    afresh = mibench.run(*lab, f"output_dir={tmp_path / 'afresh'}")
    assert mibench.run(*lab)["log_loss"].tolist() == afresh["log_loss"].tolist()


def test_changed_files_train_their_subject_again_and_supersede_other_models(command, lab, tmp_path):
    command(*lab)
    command(*lab, "model=tangent_space")
    write_subject(tmp_path / "data", 2, seed=1)
    assert "3 folds: 2 done, 1 to train" in command(*lab)[1]
    marks = [each.marks[0] for each in gather(stored_runs(tmp_path))]
    assert marks.count("superseded: the data have changed") == 2 and len(marks) == 3


def test_a_subset_of_the_subjects_supersedes_nothing(command, lab, tmp_path):
    command(*lab)
    assert "2 done, 0 to train" in command(*lab, "subjects=[1,3]")[1]
    assert superseded(tmp_path) == {3: None, 2: None}


def test_small_folds_are_scored_together(command, tmp_path):
    overrides = tiny(tmp_path, "model=csp", "protocol=kfold", "protocol.n_folds=11")
    scores = mibench.run(*overrides, "dataset.effect=0.4")
    (result,) = gather(stored_runs(tmp_path))
    written = read_csv(only_run(tmp_path) / "subjects.csv").set_index("subject")
    for subject, table in read_csv(only_run(tmp_path) / "predictions.csv").groupby("subject"):
        pair = table["label"], table["predicted"]
        expected = {
            "accuracy": metrics.accuracy_score(*pair),
            "f1": metrics.f1_score(*pair, pos_label="right_hand"),
            "kappa": metrics.cohen_kappa_score(*pair),
            "auc": metrics.roc_auc_score(pair[0], table["p_right_hand"]),
        }
        for found in (by_subject(scores), result.subjects, written):
            assert found.loc[subject, list(expected)].to_dict() == pytest.approx(expected)
    f1 = 100 * result.subjects["f1"]
    assert f"{f1.mean():.1f} ± {f1.std():.1f}" in command(*overrides, "dataset.effect=0.4")[1]


def test_a_pick_among_small_folds_is_scored_together_too(tmp_path):
    from mibench.report.results import pick_on_validation

    folds = ["model=csp", "protocol=kfold", "protocol.n_folds=10", "test_subjects=[1]"]
    mibench.run(*tiny(tmp_path, *folds, "model.n_filters=1,4", "dataset.effect=0.4"), multirun=True)
    results = gather(stored_runs(tmp_path))
    pick = pick_on_validation("", results)
    chosen = zip(pick.scores["cell"], pick.scores["fold"], strict=True)
    table = pd.concat(results[c].runs[0].predictions.query(f"fold == {f}") for c, f in chosen)
    expected = metrics.cohen_kappa_score(table["label"], table["predicted"])
    assert pick.scores["cell"].nunique() == 2 and pick.subjects["kappa"]["1"] == pytest.approx(
        expected
    )


def test_a_failing_fold_is_named_and_the_others_are_finished(command, tmp_path, monkeypatch):
    from mibench.runs import worker

    def fit(config, task, *arguments, fit=worker.fit_decoder):
        if task.train.rows[0] < 80:
            raise mibench.MibenchError("The loss turned NaN.")
        return fit(config, task, *arguments)

    monkeypatch.setattr(worker, "fit_decoder", fit)
    status, out, err = command(*tiny(tmp_path, "model=csp", "folds=[0]"))
    assert status == 1 and "1 of 3 folds are kept" in out
    assert "In subject 1, fold 0: The loss turned NaN. Also failed: subject 2, fold 0." in err
    assert stored_runs(tmp_path)[0].finished == [("3", 0)]


@pytest.mark.parametrize(
    "cut", [lambda text: text[:-3], lambda text: text[: text.rindex("\n1,") + 1]]
)
def test_truncated_predictions_are_noticed_and_made_anew(command, lab, tmp_path, cut):
    command(*lab)
    files = [only_run(tmp_path) / name for name in ("folds/1_0/predictions.csv", "predictions.csv")]
    whole = [file.read_text("utf-8") for file in files]
    files[1].write_text(cut(whole[1]))
    assert "3 done" in command(*lab)[1] and files[1].read_text("utf-8") == whole[1]
    files[0].write_text(cut(whole[0]))
    status, _, err = command("report", tmp_path)
    assert status == 1 and f"{files[0]} is cut short" in err
    assert "2 done, 1 to train" in command(*lab)[1] and files[0].read_text("utf-8") == whole[0]


@pytest.mark.parametrize("name", ["signals.npy", "record.json", "landmarks.npy"])
@pytest.mark.parametrize("filler", [b"", b"7"])
def test_a_truncated_or_garbled_cache_file_is_made_anew(command, lab, tmp_path, name, filler):
    command(*lab)
    file = next(tmp_path.glob(f"cache/**/{name}"))
    whole = file.read_bytes()
    if sys.platform == "win32":  # where a mapped file cannot be overwritten
        close_unused_maps()
    file.write_bytes(whole[:-100] + 100 * filler)
    status, out, _ = command(*lab, "seed=1")
    assert status == 0 and "damaged" in out and file.read_bytes() == whole


def test_the_cache_holds_each_trial_once_and_follows_the_files_content(command, lab, tmp_path):
    def n_cached():
        return sum(len(np.load(file)) for file in tmp_path.glob("cache/**/signals.npy"))

    command(*lab)
    file = tmp_path / "data/1/1.npz"
    file.chmod(0o600)
    file.touch()
    assert "Preparing" not in command(*lab, "subjects=[1,2]")[1]
    times = file.stat().st_atime_ns, file.stat().st_mtime_ns
    write_subject(tmp_path / "data", 1, seed=1)
    os.utime(file, ns=times)
    assert command(*lab)[1].count("Preparing") == 1
    assert n_cached() == 120 and len(list(tmp_path.glob("cache/trials/**/*.npy"))) == 6
    assert len(list(tmp_path.glob("cache/inputs/**/*.npy"))) == 3


def test_the_cache_is_shown_and_trimmed(command, lab, tmp_path):
    command(*lab, "preprocess.band=[4,20]")
    (old,) = tmp_path.glob("cache/trials/*")
    os.utime(old / "about.json", (0, old.stat().st_mtime - 10 * 86400))
    command(*lab)
    out = command("cache", tmp_path)[1]
    assert "band=[4.0,20.0]" in out and out.count("data ") == 2
    assert "band=[4.0" not in command("cache", tmp_path, "--trim", 7)[1] and not old.exists()
    assert "Preparing" not in command(*lab)[1]
    assert "holds 0.0 MB" in command("cache", tmp_path, "--clear")[1]
    assert "3 done" in command(*lab)[1]


def test_a_bad_model_or_launcher_is_refused_before_any_download(command, tmp_path, monkeypatch):
    from mibench.data.public import Public

    monkeypatch.setattr(Public, "arrivals", lambda *_: pytest.fail("a download began"))
    monkeypatch.setenv("PATH", str(tmp_path))
    where = ["dataset=openbmi", f"data_dir={tmp_path}", f"output_dir={tmp_path}"]
    assert "model.latent_dim='abc' is not valid" in command(*where, "model.latent_dim=abc")[2]
    assert "sbatch is not on the PATH" in command(*where, "launcher=slurm")[2]


def test_corrected_labels_train_their_subject_again(command, lab, tmp_path):
    command(*lab)
    content = dict(np.load(tmp_path / "data/2/2.npz"))
    np.savez(tmp_path / "data/2/2.npz", **content | {"y": 1 - content["y"]})
    assert "3 folds: 2 done, 1 to train" in command(*lab)[1]
