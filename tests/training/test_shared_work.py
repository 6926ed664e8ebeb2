"""What folds and cells compute once is what each would have computed."""

from dataclasses import replace

import numpy as np
import pytest
from studies import noise_trials, tiny

import mibench
from mibench._garbage import close_unused_maps
from mibench.csv_files import read_csv
from mibench.models.classical import Classical
from mibench.protocols import make_protocol
from mibench.runs import worker
from mibench.training import fit
from mibench.training.scoring import one_class_notes
from mibench.training.task import Task
from mibench.training.transforms import StudyCache, check_transform

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")


def probabilities(scores):
    tables = (read_csv(f"{folder}/predictions.csv") for folder in scores["folder"])
    return np.concatenate([table.filter(like="p_").to_numpy() for table in tables])


@pytest.mark.parametrize("model", ["fbcsp", "sfcnn", "fbcnet"])
def test_cached_inputs_change_no_prediction(model, tmp_path, monkeypatch):
    study = [f"model={model}", "protocol=loso", "preprocess.tmax=2", "test_subjects=[1,3]"]
    cached = mibench.run(*tiny(tmp_path / "cached", *study))
    assert len(list(tmp_path.glob("cached/cache/inputs/*/*/inputs.npy"))) == 3
    monkeypatch.setattr(worker, "_cache", lambda *_: None)
    plain = mibench.run(*tiny(tmp_path / "plain", *study))
    np.testing.assert_allclose(probabilities(cached), probabilities(plain), atol=1e-12)
    np.testing.assert_allclose(cached["val_log_loss"], plain["val_log_loss"], atol=1e-12)


def test_a_sweep_transforms_each_trial_once_and_mends_a_damaged_file(
    tmp_path, monkeypatch, command
):
    sizes, transform = [], Classical.transform
    counted = lambda self, signals: sizes.append(len(signals)) or transform(self, signals)  # noqa: E731
    monkeypatch.setattr(Classical, "transform", counted)
    monkeypatch.setattr(worker, "marks_of", lambda *_: [])  # which scores a few trials again

    def run(*overrides):
        sizes.clear()
        mibench.run(*tiny(tmp_path, "model=fbcsp", "protocol=loso", *overrides))
        return sum(size for size in sizes if size > 2)  # the rest are probes

    assert run("model.classifier=lda") == 3 * 40
    assert run("model.classifier=logistic", "model.n_features=4") == 0
    close_unused_maps()
    file = next(tmp_path.glob("cache/inputs/*/*/inputs.npy"))
    file.write_bytes(file.read_bytes()[:-8] + bytes(8))
    assert run("model.classifier=lda", "model.n_features=4") == 40
    assert run("model.classifier=lda", "model.fmax=36") == 3 * 40

    for about in tmp_path.glob("cache/inputs/*/about.json"):
        about.write_text("")
    assert run("model.classifier=lda", "model.n_features=3") == 0
    assert "for FBCSP" in command("cache", tmp_path)[1]
    assert "0 days or more" in command("cache", tmp_path, "--trim", -1)[2]
    command("cache", tmp_path, "--clear")
    assert not list(tmp_path.glob("cache/inputs/*"))


class Centred:
    def transform(self, signals):
        return signals - signals.mean(axis=0)


class Clipped:
    def __init__(self, limit):
        self.limit = limit

    def transform(self, signals):
        return signals.clip(-self.limit, self.limit)


def cached_task(folder, run=""):
    trials = noise_trials(3)
    trials = replace(trials, signals=100 * trials.signals)
    cache = StudyCache(folder, "", trials.signals, trials.subject, trials.content, run)
    return Task.from_split(trials, make_protocol({"name": "holdout"}).split(trials)[1], cache)


def test_a_transform_that_mixes_trials_never_meets_the_test_trials(tmp_path):
    train = cached_task(tmp_path).cached_for(Centred(), {}).train
    inputs = train.transformed(Centred().transform).inputs()
    np.testing.assert_allclose(inputs.mean(axis=0), 0, atol=1e-3)


def test_a_fold_that_predicts_one_class_is_told():
    lopsided = np.tile([0.6, 0.4], (20, 1))
    assert "one class" in one_class_notes(lopsided)[0]
    assert not one_class_notes(np.r_[lopsided, [[0.4, 0.6]]])


def test_a_transform_that_mixes_trials_or_fails_is_told():
    trial = np.ones((1, 3, 100), np.float32)
    assert "statistics of the test trials" in check_transform(Centred(), trial)[0]
    assert not check_transform(Clipped(1), trial)
    with pytest.raises(mibench.MibenchError, match=r"Clipped\.transform fails .* NumPy arrays"):
        check_transform(Clipped("high"), trial)


def test_users_transforms_that_agree_on_small_signals_are_kept_apart(tmp_path):
    # The last has its limit from elsewhere than its settings, as from a file.
    for limit, setting, run in ((50, 50, "a"), (80, 80, "a"), (30, 80, "b")):
        model = Clipped(limit)
        train = cached_task(tmp_path, run).cached_for(model, {"limit": setting}).train
        expected = train.inputs().clip(-limit, limit)
        np.testing.assert_array_equal(train.transformed(model.transform).inputs(), expected)


def test_runs_share_a_transform_only_if_its_own_class_says_so(tmp_path):
    class Doubled:
        shares_transform = True

        def transform(self, signals):
            return 2 * signals

    class Overridden(Doubled):
        def transform(self, signals):
            return 2 * signals

    def folders(model):
        return {
            cached_task(tmp_path, run).cached_for(model, {}).train.cached.folder for run in "ab"
        }

    assert (len(folders(Doubled())), len(folders(Overridden()))) == (1, 2)


@pytest.mark.parametrize("choosing", ["trainer.monitor=last", "ensemble.folds=2"])
def test_calibrations_sizes_share_their_pretraining(choosing, tmp_path, monkeypatch):
    stages, train = [], fit._run
    monkeypatch.setattr(fit, "_run", lambda *each: stages.append(each[3].name) or train(*each))
    study = ["model=eegnet", "protocol=calibration", "test_subjects=[2]", choosing]
    study += ["finetune.enabled=true", "finetune.max_epochs=2"]

    def run(folder, *overrides):
        stages.clear()
        return probabilities(mibench.run(*tiny(tmp_path / folder, *study, *overrides)))

    bare = run("shared", "protocol.n_trials=0")
    assert set(stages) == {"pretrain"}
    shared = run("shared", "protocol.n_trials=12")
    assert set(stages) == {"finetune"}
    assert not np.array_equal(shared, bare)
    np.testing.assert_array_equal(shared, run("alone", "protocol.n_trials=12"))
    for change in ("seed=1", "trainer.lr=0.02", "model.dropout=0.1", "dataset.effect=0.5"):
        run("shared", "protocol.n_trials=0", change)
        assert "pretrain" in stages
