"""scikit-learn classifiers as models, and `check_model`."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from fitting import TRIALS, fit, task_of
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from studies import only_run, tiny
from torch import nn

import mibench
from mibench.config import load_config
from mibench.data.cache import load_trials
from mibench.data.source import make_source
from mibench.errors import MibenchError
from mibench.models._skops import from_bytes, to_bytes
from mibench.models.base import Network
from mibench.models.build import Shape, build_model, check_classical
from mibench.protocols import make_protocol
from mibench.testing import check_model
from mibench.training.checks import check_method
from mibench.training.fold import fit_decoder

pytestmark = pytest.mark.filterwarnings("ignore:trainer.max_epochs has no effect")

COVARIANCES = "{_target_:pyriemann.estimation.Covariances}"
TANGENT = f"{COVARIANCES},{{_target_:pyriemann.tangentspace.TangentSpace}}"
FILE = """
name: Tangent LR
paradigms: [LeftRightImagery]
citations: [https://doi.org/10.1109/TBME.2011.2172210]
pipeline:
  - {name: Covariances, from: pyriemann.estimation, parameters: {estimator: lwf}}
  - {name: TangentSpace, from: pyriemann.tangentspace}
  - {name: LogisticRegression, from: sklearn.linear_model, parameters: {C: 0.5}}
"""


def ending_in(last):
    return f"model=sklearn model.steps=[{TANGENT},{{_target_:sklearn.{last}}}]"


def last_step(fitted):
    return fitted.decoder.members[0].model.estimator[-1]


class Power(TransformerMixin, BaseEstimator):
    def fit(self, signals, labels):
        return self

    def transform(self, signals):
        return np.log(signals.var(axis=-1))


class Voter(ClassifierMixin, BaseEstimator):
    """It has neither probabilities nor decision values."""

    def __init__(self, sfreq, inner: BaseEstimator | None = None):
        self.sfreq, self.inner = sfreq, inner

    def fit(self, signals, labels):
        self.inner_ = make_pipeline(Power(), self.inner or SVC()).fit(signals, labels)
        self.classes_ = self.inner_.classes_
        return self

    def predict(self, signals):
        return self.inner_.predict(signals)


class Unsavable(Voter):
    def fit(self, signals, labels):
        self.function_ = lambda x: x
        return super().fit(signals, labels)


@pytest.mark.parametrize("from_file", [False, True])
def test_predicts_as_pyriemann_by_hand_on_physionet(from_file, real_data, tmp_path):
    (file := tmp_path / "pipeline.yml").write_text(FILE)
    model, by_hand = ["model=mdm"], make_pipeline(Covariances("oas"), MDM())
    if from_file:
        model = ["model=sklearn", f"model.pipeline={file}"]
        by_hand = make_pipeline(Covariances("lwf"), TangentSpace(), LogisticRegression(C=0.5))
    data = ["dataset=physionet", f"data_dir={real_data / 'mne_data'}", "subjects=[7]"]
    command = [*model, *data, f"output_dir={tmp_path}", "tracking.enabled=false"]
    scores, config = mibench.run(*command), load_config(command)
    file.unlink()  # a decoder does not need it
    source = make_source(config.dataset, config.data_dir)
    trials = load_trials(source, config.preprocess, tmp_path / "own", config.subjects)
    splits = make_protocol(config.protocol).split(trials)
    for split, fold in zip(splits, scores.itertuples(), strict=True):
        train, test = (trials.signals[rows].astype(float) for rows in (split.train, split.test))
        by_hand.fit(train, trials.labels[split.train])
        found = mibench.load_decoder(fold.folder).score_trials(trials.signals[split.test])
        np.testing.assert_allclose(found, by_hand.predict_proba(test), atol=1e-9)
        np.testing.assert_array_equal(found.argmax(1), by_hand.predict(test))
        assert fold.accuracy == pytest.approx(by_hand.score(test, trials.labels[split.test]))


def test_a_run_depends_on_the_files_content_and_not_on_its_path(tmp_path):
    def run(name, text):
        (tmp_path / name).write_text(text)
        overrides = "model=sklearn", f"model.pipeline={tmp_path / name}", "folds=[0]"
        return mibench.run(*tiny(tmp_path / "out", *overrides)).folder[0]

    first = run("a.yml", FILE)
    stored = (only_run(tmp_path / "out") / "config.yaml").read_text("utf-8")
    assert "Tangent LR" in stored and "TBME.2011" in stored
    assert run("b.yml", FILE) == first != run("a.yml", FILE.replace("0.5", "2"))


def test_a_files_grid_is_searched_within_the_training_trials(tmp_path):
    (file := tmp_path / "a.yml").write_text(FILE + "param_grid: {logisticregression__C: [3, 7]}")
    task = task_of()
    fitted = fit(f"model=sklearn model.pipeline={file}", task)
    assert last_step(fitted).C in (3, 7)
    store = task.train.store.copy()
    store[np.setdiff1d(np.arange(len(store)), task.train.rows)] *= 5
    other = replace(task, train=replace(task.train, store=store))
    assert to_bytes(last_step(fit(f"model=sklearn model.pipeline={file}", other))) == to_bytes(
        last_step(fitted)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read model.pipeline"),
        ("import numpy", "not one of MOABB's"),
        (FILE + "grid: {}", "grid: Extra inputs"),
        (FILE + "param_grid: {svc__C: [1]}", "no parameter svc__C"),
        (FILE.replace("C: 0.5", "D: 1"), "cannot make sklearn.linear_model.LogisticRegression"),
        (FILE.rpartition("  - ")[0], "TangentSpace is not a scikit-learn classifier"),
    ],
)
def test_a_bad_file_is_refused_without_data(text, message, tmp_path):
    if text:
        (tmp_path / "a.yml").write_text(text)
    with pytest.raises(MibenchError, match=message):
        check_classical(load_config(["model=sklearn", f"model.pipeline={tmp_path}/a.yml"]).model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"_target_": f"{__name__}.Unsavable"}, "<lambda>, which mibench does not load"),
        ({"_target_": "sklearn.svm.SVC"}, "its first step takes"),
    ],
)
def test_a_model_that_cannot_be_fitted_or_saved_is_refused_before_the_folds(model, message):
    method = load_config(["model=mdm"]).model_copy(update={"model": model})
    with pytest.raises(MibenchError, match=message):
        check_method(method, task_of(), False)


@pytest.mark.parametrize("shape", ["ovr", "ovo"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_decision_values_give_the_class_that_predict_gives(shape, n_classes):
    signals = np.random.default_rng(0).standard_normal((400, 4, 20))
    train, test = (signals[:60], np.arange(60) % n_classes), signals[60:]
    config = load_config(ending_in(f"svm.SVC,decision_function_shape:{shape}").split()).model
    model = build_model(config, Shape(4, 20, n_classes, 100, list("abcd")))
    model.fit(train, train)
    expected = make_pipeline(Covariances(), TangentSpace(), SVC()).fit(*train).predict(test)
    np.testing.assert_array_equal(model.predict_proba(test).argmax(1), expected)


def test_a_target_may_be_any_classifier_with_nested_targets():
    inner = {"_target_": "sklearn.discriminant_analysis.LinearDiscriminantAnalysis"}
    model = {"_target_": f"{__name__}.Voter", "inner": inner}
    method, task = load_config(["model=mdm"]).model_copy(update={"model": model}), task_of()
    check_method(method, task, False)
    by_hand = Voter(100, LinearDiscriminantAnalysis()).fit(task.train.inputs(), task.train.labels)
    found = fit_decoder(method, task, 0).decoder.score_trials(TRIALS.signals)
    np.testing.assert_array_equal(found, np.eye(2)[by_hand.predict(TRIALS.signals)])


def test_the_seed_decides_a_random_model_and_its_bytes():
    forest = ending_in("ensemble.RandomForestClassifier,n_estimators:3")
    first, again = (
        [member.model.arrays()["skops"].tobytes() for member in fitted.decoder.members]
        for fitted in (fit(f"{forest} ensemble.seeds=2") for _ in range(2))
    )
    assert first == again and first[0] != first[1]


def test_an_ensemble_of_seeds_is_another_run(tmp_path):
    forest = ending_in("ensemble.RandomForestClassifier,n_estimators:3").split()
    runs = (tiny(tmp_path, *forest, "folds=[0]", f"ensemble.seeds={n}") for n in (1, 2))
    folders = [mibench.run(*each).folder[0] for each in runs]
    assert len({Path(folder).parts[-3].rpartition("_")[2] for folder in folders}) == 2


def test_search_chooses_a_steps_parameter():
    fitted = fit(ending_in("svm.SVC") + " search={model.params.svc__C:[3,7]} augment.shift=0.5")
    assert fitted.chosen["model.params.svc__C"] == last_step(fitted).C


def test_class_weights_are_honoured_or_noted():
    weighted = ending_in("svm.SVC") + " loss.class_weights=true"
    assert last_step(fit(weighted)).class_weight == "balanced"
    assert not check_method(load_config(weighted.split()), task_of(), False)
    (note,) = check_method(load_config(["model=mdm", "loss.class_weights=true"]), task_of(), False)
    assert "does not change MDM" in note


def test_loading_trusts_only_the_libraries_classes_and_the_targets_packages():
    assert isinstance(from_bytes(to_bytes(Power()), [f"{__name__}.Voter"]), Power)
    for estimator in (Power(), FunctionTransformer(np.load)):
        with pytest.raises(MibenchError, match="which mibench does not load"):
            from_bytes(to_bytes(estimator), ["numpy.ndarray"])
    with pytest.raises(MibenchError, match="cannot load"):
        from_bytes(b"damaged", [])


def test_trains_without_pytorch(tmp_path):
    steps = "model.steps=[{_target_:mne.decoding.CSP},{_target_:sklearn.svm.SVC}]"
    command = tiny(tmp_path, "model=sklearn", steps, "folds=[0]")
    code = f"import sys, mibench; mibench.run(*{command}); assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


class Small(Network):
    loss_names = ("classification", "extra")

    def __init__(self, n_chans, n_classes, fault=""):
        super().__init__()
        self.fault = fault
        self.base, self.top = nn.AdaptiveMaxPool1d(1), nn.Flatten()
        self.final_layer = nn.Linear(
            3 if fault == "montage" else n_chans, n_classes + (fault == "classes")
        )
        self.offset = torch.randn(n_classes) if fault == "unsaved" else 0
        if fault == "unseeded":
            self.final_layer.bias.data[0] = np.random.default_rng().random()

    def transform(self, signals):
        return np.abs(signals, out=signals) if self.fault == "in place" else signals

    def forward(self, x):
        return super().forward(x - x.mean(0) if self.fault == "batch" else x) + self.offset

    def losses(self, batch, wanted):
        logits, losses = super().losses(batch, wanted)
        extra = logits.square().mean()
        faulty = {"nan": extra * np.nan, "vector": logits[0], "detached": extra.detach()}
        if self.fault != "absent":
            losses["extra"] = faulty.get(self.fault, extra)
        return logits, losses


@pytest.mark.parametrize("model", ["tsmnet", "csp", "mdm"])
def test_check_model_accepts_built_in_models(model):
    check_model(load_config([f"model={model}"]).model)


def test_check_model_accepts_sound_classes():
    check_model(Small)
    check_model(Voter)
    check_model(Small, Shape(3, 50, 2, 100, ["C3", "Cz", "C4"]), fault="montage")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("montage", "output for each trial and class, here of 8 channels"),
        ("classes", r"shape \(2, 3\), not \(2, 2\)"),
        ("in place", "leave its input unchanged"),
        ("absent", '"extra", which its `losses` does not return'),
        ("nan", '"extra" is nan'),
        ("vector", "not a scalar"),
        ("detached", "no gradient"),
        ("unseeded", "same seed"),
        ("unsaved", "predict the same after it is saved"),
        ("batch", "independently of the others"),
    ],
)
def test_check_model_names_the_broken_rule(fault, message):
    with pytest.raises(MibenchError, match=f"Small must .*{message}"):
        check_model(Small, fault=fault)
