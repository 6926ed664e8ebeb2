"""What every file of conf/model must do."""

import copy
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import torch

from mibench.config import CONF_DIR, load_config
from mibench.data.cache import load_trials
from mibench.data.source import make_source
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.layers import use_plain_form
from mibench.models.base import Network
from mibench.models.build import Shape
from mibench.protocols import make_protocol
from mibench.testing import _check_outputs
from mibench.training.environment import fold_environment
from mibench.training.fold import fit_decoder
from mibench.training.task import Task

MODELS = sorted(file.stem for file in (CONF_DIR / "model").glob("*.yaml"))
MONTAGE = ["Cz", "Pz", "C3", "C4"] + [
    f"{row}{column}" for row in ("F", "FC", "CP", "P", "AF", "PO") for column in range(1, 11)
]
# Short trials with a strong effect and a brisk recipe, so that every model learns in seconds.
QUICK = """dataset.n_subjects=2 dataset.n_trials=100 dataset.effect=1 preprocess.channels=[C3,Cz,C4]
preprocess.tmin=0.5 preprocess.tmax=2 preprocess.sfreq=100 preprocess.band=[8,30] augment.eegsym=0
preprocess.zscore=false preprocess.average_reference=false trainer.batch_size=16 trainer.lr=3e-3
trainer.optimizer=adam trainer.schedule=constant trainer.max_epochs=12"""
NEEDED = {
    "sklearn": [
        "model.steps=[{_target_:mne.decoding.CSP,n_components:2},{_target_:sklearn.svm.SVC}]"
    ]
}
SMALLER = {
    "resnet": "model.n_filters=4 trainer.max_epochs=6",
    "incep_eegnet": "model.f1=4",
    "eegsym": "model.n_filters=8 model.dropout=0.1 trainer.max_epochs=20",
    "eeg_tcnet": "trainer.max_epochs=25",
    "min2net": "trainer.max_epochs=25",
    "min2net_v2": "preprocess.channels=sensorimotor",
    **dict.fromkeys(["deep_convnet", "fbmsnet", "msfbcnn"], "trainer.max_epochs=6"),
}


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    if request.param == "braindecode" and not find_spec("braindecode"):
        pytest.skip("the braindecode extra is not installed")
    return request.param


@cache
def config_of(name, overrides=""):
    return load_config([f"model={name}", *NEEDED.get(name, []), *overrides.split()])


@pytest.fixture(scope="module")
def cache_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="module")
def problem(name, cache_dir):
    config = config_of(name, f"{QUICK} {SMALLER.get(name, '')}")
    trials = load_trials(make_source(config.dataset), config.preprocess, cache_dir)
    split = make_protocol(config.protocol).split(trials)[0]
    return (
        config,
        Task.from_split(trials, split),
        trials.signals[split.test],
        trials.labels[split.test],
    )


def fit(config, task, seed=0):
    with fold_environment(1):
        return fit_decoder(config, task, seed).decoder


@pytest.fixture(scope="module")
def decoder(problem):
    return fit(*problem[:2])


@pytest.mark.parametrize(
    ("n_chans", "n_classes", "sfreq", "n_times"),
    [(3, 4, 250, 501), (64, 2, 128, 256), (8, 3, 160, 37)],
)
def test_takes_any_shape_or_says_why_not(name, n_chans, n_classes, sfreq, n_times):
    shape = Shape(n_chans, n_times, n_classes, sfreq, MONTAGE[:64][-n_chans:], n_sources=2)
    if n_chans == 3:
        shape = Shape(3, n_times, n_classes, sfreq, ["C3", "Cz", "C4"], n_sources=2)
    try:
        _check_outputs(config_of(name).model, shape)
    except MibenchError as error:
        assert "must be built" in str(error) and isinstance(error.__cause__, MibenchError), error
        assert n_times == 37 and ("preprocess.tmax" in str(error) or "window" in str(error))


def test_learns_the_simulated_signal(problem, decoder):
    signals, labels = problem[2:]
    assert np.mean(decoder.score_trials(signals).argmax(axis=1) == labels) >= 0.75


def test_repeats_under_a_seed(problem):
    config, task, signals, _ = problem
    config = config.model_copy(
        update={"trainer": config.trainer.model_copy(update={"max_epochs": 1})}
    )
    np.testing.assert_array_equal(*(fit(config, task, 7).score_trials(signals) for _ in range(2)))


def test_predicts_the_same_after_saving(problem, decoder, tmp_path):
    decoder.save(tmp_path / "decoder")
    loaded = Decoder.load(tmp_path / "decoder")
    np.testing.assert_array_equal(loaded.score_trials(problem[2]), decoder.score_trials(problem[2]))


def test_the_plain_form_agrees_and_runs_on_another_device(problem, decoder):
    model, signals = decoder.members[0].model, problem[2]
    if not isinstance(model, Network):
        pytest.skip("a classical model has one form, on the CPU")
    plain = use_plain_form(copy.deepcopy(model))
    np.testing.assert_allclose(
        plain.predict_proba(signals), model.predict_proba(signals), atol=1e-4
    )
    # The meta device holds no values, but refuses a tensor that was left on the CPU.
    moved = copy.deepcopy(model).to("meta").train()
    logits = moved(torch.tensor(model.transform(signals[:4]), device="meta"))
    logits.sum().backward()
    assert logits.shape == (4, 2)
