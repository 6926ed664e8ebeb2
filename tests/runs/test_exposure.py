"""Test data that reach a decoder: as trials that it learned from, or through one another."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from studies import only_run, tiny
from torch import nn

import mibench
from mibench._identity.model_spec import specs_of
from mibench.config import CONF_DIR, load_config
from mibench.data.source import Recording
from mibench.decoder import Decoder, Member
from mibench.deploy.predict import was_learned
from mibench.models.base import Network
from mibench.models.build import Shape, build_model, is_classical
from mibench.models.classical import CSP
from mibench.settings import Preprocess
from mibench.training import scoring

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

CHANNELS, SFREQ, N_TRIALS = ["C3", "Cz", "C4", "Pz"], 100, 40
ONSETS, LABELS = 100 + 300 * np.arange(N_TRIALS), np.array(["left", "right"] * (N_TRIALS // 2))
ADAPTED = "adapted to unlabelled test data"


def signal(seed):
    return np.random.default_rng(seed).normal(0, 10, (len(CHANNELS), ONSETS[-1] + 400))


def epochs(seed, shift=0):
    whole = signal(seed)
    return np.stack([whole[:, onset : onset + 200] for onset in ONSETS + shift])


def write(file, trials):
    file.parent.mkdir(parents=True, exist_ok=True)
    np.savez(file, X=trials, y=LABELS[: len(trials)], sfreq=SFREQ, ch_names=CHANNELS)


def run(folder, *overrides):
    files = ["dataset=files", f"dataset.path={folder}/data", f"output_dir={folder}/out"]
    quick = ["model=eegnet", "trainer.max_epochs=1", "folds=[0]", "tracking.enabled=false"]
    events = "dataset.events={left:left,right:right}"
    return mibench.run(*files, *quick, events, "preprocess.tmax=2", *overrides)


def study(folder, tested):
    write(folder / "data/bob/day1.npz", epochs(100))
    write(folder / "data/bob/day2.npz", tested)
    return folder


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    """A decoder of all the trials of the continuous recording `signal(0)`."""
    folder = tmp_path_factory.mktemp("learned")
    (folder / "data/anna").mkdir(parents=True)
    raw = mne.io.RawArray(signal(0) * 1e-6, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose=0)
    raw.set_annotations(mne.Annotations(ONSETS / SFREQ, 0, LABELS))
    raw.save(folder / "data/anna/day1_raw.fif", verbose="error")
    run(folder, "protocol=kfold", "fit_all=true")
    return only_run(folder / "out") / "decoders/anna/decoder"


def recognised(decoder, trials):
    """How many of `trials` the decoder knows, when each comes in a file of its own."""
    files = (Recording.from_epochs(trial[None], SFREQ, CHANNELS, 0) for trial in trials)
    return sum(was_learned(decoder, each, np.arange(1)) for each in files)


@pytest.mark.parametrize("shift", [0, -90, 37, 90])
def test_every_learned_trial_is_recognised_alone_however_it_is_cut(weights, shift):
    decoder = Decoder.load(weights)
    assert recognised(decoder, epochs(0, shift).astype(np.float32)) == N_TRIALS
    assert recognised(decoder, epochs(1, shift)) == 0


def test_fingerprints_take_32_bytes_a_trial(weights):
    assert (weights / "fingerprints.npy").stat().st_size == 128 + 32 * N_TRIALS


@pytest.mark.parametrize("trial", [3, 20, 39])
def test_weights_are_refused_for_one_learned_trial_among_new_ones(weights, tmp_path, trial):
    tested = epochs(101)
    tested[7] = epochs(0)[trial]
    with pytest.raises(mibench.MibenchError, match="on which subject bob is tested"):
        run(study(tmp_path, tested), f"model.weights={weights}")


def test_fingerprints_pass_on_through_weights_and_pretraining(weights, tmp_path):
    scores = run(study(tmp_path, epochs(101)), f"model.weights={weights}")
    assert "weights" not in scores["marks"][0]
    tuned = Decoder.load(scores["folder"][0])
    assert [recognised(tuned, epochs(seed)) for seed in (0, 100, 101)] == [N_TRIALS, N_TRIALS, 0]
    write(tmp_path / "other/carl/day1.npz", epochs(5))
    for seed in (6, 7):
        write(tmp_path / f"data/other{seed}/day1.npz", epochs(seed))
    transfer = ["protocol=transfer", f"protocol.pretrain=[{{path:'{tmp_path}/other'}}]"]
    transfer += ["finetune.max_epochs=1", "test_subjects=[bob]"]
    fold = Path(run(tmp_path, *transfer)["folder"][0])
    for folder in (fold, fold.parents[1] / "pretrained"):
        assert recognised(Decoder.load(folder), epochs(5)) == N_TRIALS


def test_a_decoder_of_format_1_keeps_its_check_and_its_runs_say_that_it_is_incomplete(
    weights, tmp_path
):
    old = shutil.copytree(weights, tmp_path / "old", ignore=shutil.ignore_patterns("*.npy"))
    description = json.loads((old / "decoder.json").read_text("utf-8")) | {"format": 1}
    description.pop("fingerprints", None)
    (old / "decoder.json").write_text(json.dumps(description))
    for _ in range(2):  # and so do the runs that start from those runs
        scores = run(study(tmp_path, epochs(101)), f"model.weights={old}")
        assert "saw no test trial is incomplete" in scores["marks"][0]
        old = scores["folder"][0]
    with pytest.raises(mibench.MibenchError, match="on which subject bob is tested"):
        run(study(tmp_path / "again", epochs(0)), f"model.weights={tmp_path / 'old'}")


SHAPE = Shape(4, 200, 2, SFREQ, CHANNELS)
SIGNALS = epochs(0).astype(np.float32)


class Power(Network):
    """Classifies what `change` makes of the channels' log-variances."""

    def __init__(self, change, gain=1):
        super().__init__()
        self.change, self.gain, self.final_layer = change, gain, nn.Linear(4, 2)
        self.memory, self.rng = torch.zeros(4), np.random.default_rng()

    def forward(self, x):
        return self.gain * self.final_layer(self.change(self, x.var(-1).log()))


def remember(model, x):
    earlier, model.memory = model.memory, 0.9 * model.memory + 0.1 * x.mean(0)
    return x - earlier


def dropout(x):
    return nn.functional.dropout(x, 0.5, training=True)


DEPENDENT = {
    "standardised by the batch": lambda _, x: (x - x.mean(0)) / x.std(0),
    "batch norm": lambda _, x: nn.BatchNorm1d(4, track_running_stats=False).eval()(x),
    "the trial before": lambda _, x: x + 0.1 * x.roll(1, 0),
    "its place": lambda _, x: x + (torch.arange(len(x)) % 2)[:, None],
    "earlier calls": remember,
    "random and centred": lambda _, x: dropout(x - x.mean(0)),
    "own draws and centred": lambda m, x: x - x.mean(0) + 0.02 * m.rng.normal(),
}
INDEPENDENT = {
    "plain": lambda _, x: x,
    "rounding": lambda _, x: x * (1 + 1e-6 * len(x)),
    "dropout": lambda _, x: dropout(x),
    "NumPy's draws": lambda _, x: x + np.random.normal(),  # noqa: NPY002
    "own draws": lambda m, x: x + m.rng.normal(),
}


def marks(model, signals=SIGNALS, shape=SHAPE):
    decoder = Decoder([Member({}, model)], shape, ["left", "right"], Preprocess())
    return scoring.marks_of(decoder, signals, np.arange(len(signals)), model.predict_proba(signals))


@pytest.mark.parametrize("gain", [1, 1e5])  # at which every probability is 0 or 1
@pytest.mark.parametrize("name", DEPENDENT | INDEPENDENT)
def test_a_network_is_marked_only_if_a_trial_depends_on_others(name, gain):
    torch.manual_seed(0)
    model = Power((DEPENDENT | INDEPENDENT)[name], gain)
    assert marks(model) == [ADAPTED] * (name in DEPENDENT)


def test_a_network_that_adapts_only_to_many_trials_is_marked():
    torch.manual_seed(0)
    assert marks(Power(lambda _, x: x - x.mean(0) if len(x) > 30 else x)) == [ADAPTED]


def test_the_check_leaves_the_random_generators_alone():
    model, state = Power(INDEPENDENT["dropout"]), torch.get_rng_state()
    scoring.marks_of(Decoder([Member({}, model)], SHAPE, [], Preprocess()), SIGNALS, np.arange(3))
    assert torch.equal(torch.get_rng_state(), state)


BUILT_IN = sorted({file.stem for file in (CONF_DIR / "model").glob("*.yaml")} - {"braindecode"})


@pytest.mark.parametrize("name", BUILT_IN)
def test_of_the_built_in_models_only_tsmnet_is_marked(name):
    steps = ["model.steps=[{_target_:mne.decoding.CSP},{_target_:sklearn.svm.SVC}]"]
    config = load_config([f"model={name}", *steps * (name == "sklearn")]).model
    ch_names = ["F3", "C3", "P3", "Cz", "Pz", "F4", "C4", "P4"]
    shape = replace(SHAPE, n_chans=8, n_times=400, ch_names=ch_names, n_sources=2)
    signals = np.random.default_rng(0).normal(0, 10, (12, 8, 400)).astype(np.float32)
    model = build_model(config, shape)
    if is_classical(config):
        examples = model.transform(signals), np.arange(12) % 2
        model.fit(examples, examples)
    assert marks(model, signals, shape) == [ADAPTED] * (name == "tsmnet")


class Scaled(CSP):
    def transform(self, signals):
        return super().transform(signals / signals.std(axis=(0, 2), keepdims=True))


class Balanced(CSP):
    def predict_proba(self, signals):
        second = super().predict_proba(signals)[:, 1]
        return np.eye(2)[(second > np.median(second)).astype(int)]


class Flagged(Power):
    def __init__(self):
        super().__init__(INDEPENDENT["plain"])
        self.adapts_to_sessions = True


class Standardised(Power):
    def __init__(self):
        super().__init__(DEPENDENT["standardised by the batch"])


class Reading(Power):
    def __init__(self):
        super().__init__(INDEPENDENT["plain"], 1 + self.adapts_to_sessions)


class Unflagged(Power):
    adapts_to_sessions = True

    def __init__(self):
        super().__init__(INDEPENDENT["plain"])
        switch_off(self)


def switch_off(network):
    network.adapts_to_sessions = False


def own_model(folder, name):
    (folder / "model").mkdir(exist_ok=True)
    (folder / "model/own.yaml").write_text(f"_target_: {__name__}.{name}\n")
    return tiny(folder / "out", "model=own", "folds=[0]", "test_subjects=[1]")


@pytest.mark.parametrize("name", ["Scaled", "Balanced", "Flagged", "Standardised", "Reading"])
def test_the_finding_is_stored_with_the_fold_and_the_decoder(tmp_path, name):
    four = "preprocess.channels=[FC3,C3,Cz,C4]"
    mibench.run(*own_model(tmp_path, name), four, "fit_all=true", config_dir=tmp_path)
    expected = [ADAPTED] * (name != "Reading")
    for place in ("folds/1_0", "decoders/1"):
        folder = only_run(tmp_path / "out") / place
        assert json.loads((folder / "fold.json").read_text("utf-8")).get("marks") == expected
        assert Decoder.load(folder).provenance.get("marks", []) == expected


@pytest.mark.parametrize(
    ("name", "adapts"), [("Flagged", True), ("Unflagged", False), ("Reading", False)]
)
def test_a_flag_that_is_set_when_the_network_is_built_is_read_from_the_built_one(name, adapts):
    config = load_config([]).model_copy(update={"model": {"_target_": f"{__name__}.{name}"}})
    shape = Shape(4, 100, 2, 100, ["FC3", "C3", "Cz", "C4"])
    assert specs_of(config, shape=shape)[0].adapts is adapts
