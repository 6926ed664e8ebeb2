"""Saved decoders: prediction, export, the estimator, and a user's own model."""

import io
import json
import shutil
from pathlib import Path

import mne
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import standins
from scipy import linalg
from studies import tiny

import mibench
from mibench.csv_files import read_csv
from mibench.data.simulated import Simulated

CH_NAMES = ["C3", "Cz", "C4", "Fz"]
EVENTS = "dataset.events={left:L,right:R}"
P = ["p_left", "p_right"]


def write_raw(path, seed, order=slice(None), labelled=True):
    signals = 1e-5 * np.random.default_rng(seed).standard_normal((4, 200 * 64))
    info = mne.create_info(CH_NAMES[order], 200, "eeg")
    raw = mne.io.RawArray(signals[order], info, verbose="error")
    if labelled:
        raw.set_annotations(mne.Annotations(1 + 3 * np.arange(20), 0, ["L", "R"] * 10))
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, fmt="double", verbose="error")
    return path


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for session in (1, 2):
        write_raw(folder / f"data/anna/day{session}_raw.fif", session)
    return folder


def train(lab, *overrides):
    files = ["dataset=files", f"dataset.path={lab}/data", EVENTS, f"output_dir={lab}/out"]
    quick = ["folds=[0]", "preprocess.tmax=2", "trainer.max_epochs=2", "tracking.enabled=false"]
    with pytest.warns(UserWarning, match="last session"):
        return Path(mibench.run(*files, *quick, *overrides)["folder"][0])


@pytest.fixture(scope="module")
def fold(lab):
    return train(lab, "fit_all=true")


def predict(command, *arguments):
    status, out, err = command("predict", *arguments)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


@pytest.mark.parametrize(
    "overrides",
    [
        "model=min2net",
        "model=fbcsp",
        "model=tangent_space preprocess.align=euclidean preprocess.tmin=0.5",
    ],
)
def test_a_moved_decoder_repeats_its_fold_in_any_channel_order(command, lab, overrides, tmp_path):
    fold = train(lab, *overrides.split())
    shutil.copytree(fold / "decoder", tmp_path / "moved")
    reordered = write_raw(tmp_path / "reordered_raw.fif", 2, order=slice(None, None, -1))
    stored = read_csv(fold / "predictions.csv")
    for recording in (lab / "data/anna/day2_raw.fif", reordered):
        found = predict(command, tmp_path / "moved", recording, EVENTS)
        np.testing.assert_allclose(found[P], stored[P], atol=1e-6)
        assert found["label"].tolist() == stored["label"].tolist()
        assert found["time"].tolist() == list(range(1, 61, 3))


def test_windows_slide_along_an_unlabelled_recording(command, fold, tmp_path):
    found = predict(
        command, fold, write_raw(tmp_path / "x_raw.fif", 2, labelled=False), "--step", 1
    )
    assert found["start"].tolist() == list(range(63)) and "label" not in found
    np.testing.assert_allclose(found[P][1:61:3], read_csv(fold / "predictions.csv")[P], atol=1e-6)


def test_python_takes_epochs_or_arrays(lab, fold):
    raw = mne.io.read_raw(lab / "data/anna/day2_raw.fif", verbose="error")
    epochs = mne.Epochs(raw, tmin=-0.5, tmax=2.5, baseline=None, preload=True, verbose="error")
    decoder, stored = mibench.load_decoder(fold), read_csv(fold / "predictions.csv")
    np.testing.assert_allclose(decoder.predict_proba(epochs), stored[P], atol=1e-6)
    array = epochs.get_data(units="uV")
    assert decoder.predict(array, sfreq=200, tmin=-0.5).tolist() == stored["predicted"].tolist()
    with pytest.raises(mibench.MibenchError, match="look like volts"):
        decoder.predict(epochs.get_data(), sfreq=200)


def test_a_decoder_of_all_the_trials(fold):
    folder = fold.parents[1] / "decoders/anna"
    sets = json.loads((folder / "split.json").read_text("utf-8"))
    assert sets["test"] == {} and sets["train"]["anna"].endswith(("38", "39"))
    assert mibench.load_decoder(folder).classes == ["left", "right"]


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("weights0.safetensors", lambda data: data[:100], "damaged"),
        ("decoder.json", lambda data: data.replace(b'"format": 2', b'"format": 99'), "Upgrade"),
        ("fingerprints.npy", lambda data: data[:-8] + bytes(8), "damaged"),
        (
            "decoder.json",
            lambda data: data.replace(b"mibench.models.min2net.MIN2Net", b"os.getcwd"),
            "not a torch",
        ),
    ],
)
def test_a_faulty_decoder_is_refused(fold, tmp_path, file, damage, message):
    copy = shutil.copytree(fold / "decoder", tmp_path / "decoder")
    (copy / file).write_bytes(damage((copy / file).read_bytes()))
    with pytest.raises(mibench.MibenchError, match=message):
        mibench.load_decoder(copy)


def power(matrix, exponent):
    values, vectors = linalg.eigh(matrix)
    return vectors @ np.diag(values**exponent) @ vectors.T


def riemannian_mean(covariances):
    mean = np.mean(covariances, axis=0)
    for _ in range(30):
        root, inverse = power(mean, 0.5), power(mean, -0.5)
        step = np.mean([linalg.logm(inverse @ each @ inverse) for each in covariances], axis=0)
        mean = root @ linalg.expm(step) @ root
    return mean


def counted(covariances):
    powers = np.array([np.diag(each) for each in covariances])
    medians = np.sort(powers, axis=0)[(len(powers) - 1) // 2]
    return [c for c, own in zip(covariances, powers, strict=True) if (own <= 25 * medians).all()]


def running_mean(covariances, kind, mean, n):
    *earlier, own = covariances
    for each in [*(earlier and counted(earlier)), own]:
        n = n + 1
        if mean is None or kind == "euclidean":
            mean = each if mean is None else mean + (each - mean) / n
        else:
            root, inverse = power(mean, 0.5), power(mean, -0.5)
            mean = root @ power(inverse @ each @ inverse, 1 / n) @ root
    return mean


def as_described(path, raw, from_reference=False):
    """The probabilities of `raw` by the exported files and their words, without mibench."""
    session, arrays = onnxruntime.InferenceSession(path), np.load(f"{path}.npz")
    steps = json.loads(session.get_modelmeta().custom_metadata_map["preprocess"])
    assert raw.shape[1:] == (len(steps["ch_names"]), steps["n_samples"])
    x = raw @ arrays["filter"]
    if steps["average_reference"]:
        x = x - x.mean(axis=1, keepdims=True)
    if steps["zscore"]:
        x = (x - x.mean(axis=2, keepdims=True)) / x.std(axis=2, keepdims=True)
    if kind := steps["align"]:
        products = [trial @ trial.T / x.shape[2] for trial in x]
        own = [s + (1e-6 * np.trace(s) / len(s) + 1e-12) * np.eye(len(s)) for s in products]
        if from_reference or steps["align_online"]:
            start = (None, 0)
            if from_reference:
                start = arrays["reference"], arrays["reference_weight"]
            means = [running_mean(own[: i + 1], kind, *start) for i in range(len(x))]
        elif kind == "riemann":
            means = [riemannian_mean(counted(own))] * len(x)
        else:
            means = [np.mean(counted(own), axis=0)] * len(x)
        x = np.array([power(mean, -0.5) @ trial for mean, trial in zip(means, x, strict=True)])
    stored = arrays["inputs_online" if from_reference else "inputs"]
    if np.array_equal(raw, arrays["raw"]):
        np.testing.assert_allclose(x, stored, atol=1e-4, rtol=1e-4)
    return session.run(None, {"inputs": x.astype(np.float32)})[0]


def export(command, folder, *overrides, options=()):
    arguments = tiny(folder, "test_subjects=[1]", "folds=[0]", *overrides)
    fold = mibench.run(*arguments, config_dir=folder)["folder"][0]
    return mibench.load_decoder(fold), *command("export", fold, "--to", folder / "m.onnx", *options)


@pytest.mark.parametrize(
    "overrides",
    [
        "model=min2net preprocess.align=euclidean",
        "model=shallow_convnet preprocess.align=riemann",
        "model=wmb model.keep=1 preprocess.average_reference=true preprocess.zscore=true",
        "model=sfcnn preprocess.tmax=2 preprocess.edges=extend ensemble.also=["
        "{_target_:mibench.models.fbcnet.FBCNet},{_target_:mibench.models.eegnet.EEGNet}]",
    ],
)
def test_the_exported_files_alone_lead_from_raw_trials_to_the_probabilities(
    command, tmp_path, overrides
):
    decoder, status, out, err = export(command, tmp_path, *overrides.split())
    assert (status, err) == (0, "") and "Take the channels FC3" in out
    path, arrays = tmp_path / "m.onnx", np.load(tmp_path / "m.onnx.npz")
    np.testing.assert_allclose(
        as_described(path, arrays["raw"]), arrays["probabilities"], atol=1e-4
    )
    other = np.random.default_rng(1).normal(0, 10, (9, *arrays["raw"].shape[1:]))
    expected = decoder.predict_proba(other, decoder.provenance["recorded_sfreq"])
    np.testing.assert_allclose(as_described(path, other), expected, atol=1e-4)
    if decoder.preprocess.aligned:
        found = as_described(path, arrays["raw"], from_reference=True)
        np.testing.assert_allclose(found, arrays["probabilities_online"], atol=1e-4)


def test_an_export_for_another_rate_starts_its_causal_filter_early(command, lab, tmp_path):
    steps = ["preprocess.causal=true", "preprocess.continuous=true", "preprocess.notch=50"]
    fold, path = train(lab, "model=shallow_convnet", *steps), tmp_path / "m.onnx"
    assert "cannot hold" in command("export", fold, "--to", path, "--sfreq", 20)[2]
    _, out, err = command("export", fold, "--to", path, "--sfreq", 256)
    assert "the first at -4 s" in " ".join(out.split()), err
    raw = np.random.default_rng(0).normal(0, 10, (3, 4, 6 * 256))
    expected = mibench.load_decoder(fold).predict_proba(raw, 256, tmin=-4)
    np.testing.assert_allclose(as_described(path, raw), expected, atol=1e-4)


OWN_TRANSFORM = """
import numpy as np
from mibench.models.shallow_convnet import ShallowConvNet

class Own(ShallowConvNet):
    def transform(self, signals):
        return {}
"""


@pytest.mark.parametrize(
    ("module", "body", "included"),
    [
        ("referenced", "3 * (signals - signals[:, :1])", True),
        ("squashed", "np.tanh(signals)", False),
    ],
)
def test_a_users_transform_is_exported_or_refused(command, tmp_path, module, body, included):
    (tmp_path / "model").mkdir()
    (tmp_path / f"{module}.py").write_text(OWN_TRANSFORM.format(body))
    (tmp_path / "model/own.yaml").write_text(f"_target_: {module}.Own\n")
    decoder, status, _, err = export(command, tmp_path, "model=own")
    if not included:
        assert status == 1 and "Own.transform cannot go into" in err
        assert not list(tmp_path.glob("m.onnx*"))
        return
    shape = 2, 7, decoder.shape.n_times
    signals = np.random.default_rng(1).standard_normal(shape, np.float32)
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"inputs": signals})
    np.testing.assert_allclose(found, decoder.score_trials(signals), atol=1e-5)


def test_the_estimator_learns_from_arrays():
    train, test = Simulated(n_trials=40, ch_names=["C3", "C4"]).recordings("1")
    estimator = mibench.Classifier("csp", sfreq=train.sfreq, tmin=train.tmin)
    assert estimator.fit(train.signals, train.labels).score(test.signals, test.labels) > 0.9


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_runs_in_moabbs_own_evaluation(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    from moabb.datasets import Lee2019_MI
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    standins.write_openbmi(tmp_path, [1], n_trials=30)
    dataset = Lee2019_MI()
    dataset.subject_list = [1]
    evaluation = CrossSessionEvaluation(
        paradigm=LeftRightImagery(), datasets=[dataset], hdf5_path=tmp_path, return_epochs=True
    )
    network = mibench.Classifier(
        "sfcnn", ["preprocess.channels=[C3,Cz,C4]", "trainer.max_epochs=40"]
    )
    results = evaluation.process({"sfcnn": network})
    assert len(results) == 2 and results["score"].min() > 0.9


OWN_MODEL = """
from torch import nn

class Tiny(nn.Module):
    def __init__(self, n_chans, n_classes, width: int):
        super().__init__()
        self.filters, self.out = nn.Conv1d(n_chans, width, 9), nn.Linear(width, n_classes)

    def forward(self, x):
        return self.out(self.filters(x).var(-1).log())
"""


def test_a_users_own_model_runs_under_every_protocol(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "tiny_net.py").write_text(OWN_MODEL)
    (tmp_path / "model/tiny.yaml").write_text("_target_: tiny_net.Tiny\nwidth: 4\n")
    base = tiny(
        tmp_path / "out", "model=tiny", "dataset.n_subjects=6", "test_subjects=[1]", "folds=[0]"
    )
    protocols = "protocol=subject_dependent,subject_independent,loso,kfold,holdout,multi_source"
    assert len(mibench.run(*base, protocols, multirun=True, config_dir=tmp_path)) == 6
    transfer = ["protocol=transfer", "protocol.pretrain=[{dataset:simulated,seed:1,n_trials:6}]"]
    transfer += ["finetune.head_epochs=1", "finetune.max_epochs=1"]
    first = mibench.run(*base, *transfer, config_dir=tmp_path)["folder"][0]
    assert read_csv(Path(first) / "history.csv")["stage"].tolist() == ["head", "finetune"]
    (tmp_path / "tiny_net.py").write_text(OWN_MODEL + "EDITED = True\n")
    assert mibench.run(*base, *transfer, config_dir=tmp_path)["folder"][0] != first


def test_an_aligned_decoder_refuses_one_trial_unless_it_has_a_reference(lab):
    decoder = mibench.load_decoder(train(lab, "model=csp", "preprocess.align=euclidean"))
    raw = mne.io.read_raw(lab / "data/anna/day2_raw.fif", verbose="error")
    epochs = mne.Epochs(raw, tmin=0, tmax=2.5, baseline=None, preload=True, verbose="error")
    with pytest.raises(mibench.MibenchError, match=r"it got 1\..*reference="):
        decoder.predict(epochs[19])
    alone = decoder.predict_proba(epochs[19], reference=epochs[:19])
    np.testing.assert_allclose(alone, decoder.predict_proba(epochs)[19:], atol=1e-6)
    with pytest.raises(mibench.MibenchError, match=r"mne\.Epochs"):
        decoder.predict_proba(raw)


def test_predict_gives_its_score_and_objects_to_unknown_classes(command, lab, fold):
    recording, stored = lab / "data/anna/day2_raw.fif", read_csv(fold / "predictions.csv")
    n_right = (stored["label"] == stored["predicted"]).sum()
    assert f": {n_right} of 20 trials" in command("predict", fold, recording, EVENTS)[2]
    err = command("predict", fold, recording, EVENTS.replace("left:", "links:"))[2]
    assert "knows the classes left, right, not links, so 10 of 20 trials cannot be scored" in err
    assert "in-sample" not in err
    assert "in-sample" in command("predict", fold, lab / "data/anna/day1_raw.fif", EVENTS)[2]
    status, _, err = command("predict", fold, recording, "dataset.events={left:X,right:Y}")
    assert status == 1 and "No recording has an event" in err
