"""`preprocess.steps`: against MNE and pyRiemann, in folds, and in a decoder."""

import json

import mne
import numpy as np
import pytest
from own_steps import EEG, LEAK, Eyes, planted

import mibench
from mibench import steps
from mibench.csv_files import read_csv
from mibench.data._chain import check_steps
from mibench.data.cache import load_trials
from mibench.errors import MibenchError
from mibench.settings import Preprocess

REGRESSION = "{_target_:mibench.steps.EOGRegression}"
SELECTION = "{_target_:mibench.steps.ChannelSelection,n_chans:2}"
LAPLACIAN = "{_target_:mibench.steps.Laplacian}"
NETWORK = ["model=eegnet", "trainer.max_epochs=1"]


def as_epochs(signals, tmin=0.0):
    n_chans = signals.shape[1]
    info = mne.create_info([*EEG, "EOG"][:n_chans], 100, (["eeg"] * 6 + ["eog"])[:n_chans])
    return mne.EpochsArray(1e-6 * signals, info, tmin=tmin, verbose="error")


def train(folder, listed, *overrides):
    """The folder of the first fold."""
    (folder / "conf/dataset").mkdir(parents=True, exist_ok=True)
    (folder / "conf/dataset/eyes.yaml").write_text("_target_: own_steps.Eyes\nscramble: ''\n")
    fixed = ["dataset=eyes", "model=csp", "folds=[0]", "tracking.enabled=false"]
    fixed += ["preprocess.sfreq=100", f"preprocess.steps=[{listed}]", f"output_dir={folder}"]
    settings = {each.partition("=")[0]: each for each in [*fixed, *overrides]}
    mibench.run(*settings.values(), config_dir=folder / "conf")
    return max(folder.glob("runs/*/folds/1_0"), key=lambda fold: fold.stat().st_mtime_ns)


def test_baseline_is_that_of_mne():
    signals = planted(0)[1] + 50
    expected = 1e6 * as_epochs(signals, -0.3).apply_baseline((None, 0)).get_data()
    np.testing.assert_allclose(steps.Baseline(100, -0.3).transform(signals), expected, atol=1e-9)
    with pytest.raises(MibenchError, match=r"Lower preprocess\.tmin"):
        steps.Baseline(100, 0.0).transform(signals)


@pytest.mark.filterwarnings("ignore:Only 6 head digitization points")
def test_laplacian_is_that_of_mne_and_ignores_the_reference():
    _, signals, _ = planted(0)
    epochs = as_epochs(signals).set_montage("spherical_1005")
    expected = 100 * mne.preprocessing.compute_current_source_density(epochs).get_data()
    found = steps.Laplacian([name.upper() for name in EEG]).transform(signals + signals[:, :1])
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.std())


def test_regression_is_that_of_mne_and_finds_the_planted_leak():
    known, unknown = planted(0)[0], planted(1)[0]
    step = steps.EOGRegression(100, EEG, ["EOG"]).fit(known)
    by_hand = mne.preprocessing.EOGRegression().fit(as_epochs(known).set_eeg_reference([]))
    expected = 1e6 * by_hand.apply(as_epochs(unknown).set_eeg_reference([])).get_data("eeg")
    np.testing.assert_allclose(step.transform(unknown), expected, atol=1e-8)
    np.testing.assert_allclose(step.coef_[:, 0], LEAK, atol=0.015)
    with pytest.raises(MibenchError, match=r"exclude=\[F3\]"):
        steps.EOGRegression(100, EEG, ["F3"]).fit(known)


@pytest.mark.filterwarnings("ignore:The data has not been high-pass")
@pytest.mark.parametrize("sources", [False, True])
def test_ica_is_that_of_mne_and_removes_the_planted_artefact(sources):
    known, (unknown, _, _) = planted(0)[0], planted(1)
    step = steps.ICA(100, ["EOG"], highpass=None, sources=sources).fit(known)
    ica = mne.preprocessing.ICA(random_state=0).fit(as_epochs(known))
    ica.exclude = ica.find_bads_eog(as_epochs(known), threshold=0.5, measure="correlation")[0]
    expected = 1e6 * ica.apply(as_epochs(unknown)).get_data("eeg")
    if sources:
        expected = np.delete(ica.get_sources(as_epochs(unknown)).get_data(), ica.exclude, axis=1)
    found = step.transform(unknown)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-4)
    assert len(step.exclude_) == 1
    assert abs(np.corrcoef(found[:, 0].ravel(), unknown[:, -1].ravel())[0, 1]) < 0.3


def test_selection_is_that_of_pyriemann_and_keeps_the_planted_channels():
    from pyriemann.channelselection import ElectrodeSelection
    from pyriemann.estimation import Covariances

    _, signals, labels = planted(0)
    by_hand = ElectrodeSelection(2).fit(Covariances("oas").transform(signals), labels)
    assert steps.ChannelSelection(2).fit(signals, labels).picks_ == by_hand.subelec_ == [2, 4]


@pytest.mark.parametrize("names", [["Same"], ["SameEarly"], ["SameEarly", "Same"]])
def test_steps_that_change_nothing_leave_the_trials_as_they_are(names, tmp_path):
    settings = {"average_reference": True, "zscore": True, "align": "euclidean", "reject": 170}
    listed = [{"_target_": f"own_steps.{name}"} for name in names]
    plain, found = (
        load_trials(Eyes(), Preprocess(**settings, steps=each), tmp_path) for each in ([], listed)
    )
    assert 0 < plain.rejected.sum() < len(plain)
    assert (found.rejected == plain.rejected).all()
    np.testing.assert_allclose(found.signals[:], plain.signals[:], atol=1e-3)


@pytest.mark.filterwarnings("ignore:.* trials exceed 300")
def test_a_fold_rejects_and_aligns_as_the_cache_does(tmp_path):
    settings = ["preprocess.align=euclidean", "preprocess.reject=300", "preprocess.band=[8,30]"]
    plain = train(tmp_path / "plain", "", *settings)
    fitted = train(tmp_path / "fitted", "{_target_:own_steps.CountsEarly}", *settings)
    scores = json.loads((plain / "scores.json").read_text("utf-8"))["scores"]
    assert scores["n_train"] + scores["n_validation"] < 24
    assert (plain / "split.json").read_text("utf-8") == (fitted / "split.json").read_text("utf-8")
    found = (read_csv(fold / "predictions.csv")["p_left_hand"] for fold in (plain, fitted))
    np.testing.assert_allclose(*found, atol=1e-4)
    references = (mibench.load_decoder(fold).reference.covariance for fold in (plain, fitted))
    np.testing.assert_allclose(*references, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:An earlier run is now superseded")
def test_an_edit_to_a_step_supersedes_its_run_and_is_noticed_by_its_decoder(tmp_path):
    def with_step(result):
        code = f"class Edited(Counts):\n    def transform(self, X):\n        return {result}\n"
        (tmp_path / "conf/edited_step.py").write_text(f"from own_steps import Counts\n{code}")
        return train(tmp_path, "{_target_:edited_step.Edited}")

    (tmp_path / "conf").mkdir()
    first = with_step("X")
    assert with_step("X[:, ::-1] * [[1], [2], [3], [4], [5], [6]]") != first
    assert (first.parents[1] / "superseded.json").exists()
    with pytest.raises(MibenchError, match=r"edited_step\.Edited has changed"):
        mibench.load_decoder(first)


def test_a_fixed_step_is_cached_under_its_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    listed = [{"_target_": "own_steps.Central"}, {"_target_": "gain_step.Gain"}]
    found = []
    for gain in (1, 20):
        code = f"class Gain(Fixed):\n    def transform(self, X):\n        return {gain} * X\n"
        (tmp_path / "gain_step.py").write_text(f"from own_steps import Fixed\n{code}")
        found.append(load_trials(Eyes(), Preprocess(steps=listed), tmp_path))
    assert (found[0].ch_names, found[0].unfinished) == (["C3", "Cz", "C4"], None)
    np.testing.assert_allclose(found[1].signals[:], 20 * found[0].signals[:], rtol=1e-5)


def test_a_step_is_fitted_on_the_training_trials_alone(tmp_path):
    def saved(scramble):
        listed = f"{REGRESSION},{{_target_:own_steps.Counts}},{SELECTION}"
        fold = train(tmp_path / f"_{scramble}", listed, f"dataset.scramble='{scramble}'")
        files = [*fold.glob("decoder/*.skops"), *fold.glob("decoder/*.safetensors")]
        return fold, {file.name: file.read_bytes() for file in files}

    fold, original = saved("")
    assert len(original) == 4
    assert saved("labels")[1] == saved("signals")[1] == original != saved("training")[1]
    scores = json.loads((fold / "scores.json").read_text("utf-8"))["scores"]
    assert scores["n_validation"]
    assert len(mibench.load_decoder(fold).chain.steps[1].transformer.labels_) == scores["n_train"]
    record = json.loads((fold / "fold.json").read_text("utf-8"))
    assert (record["steps"][-1]["ch_names"], record["marks"]) == (["C3", "C4"], [])


@pytest.mark.parametrize(
    ("listed", "overrides"),
    [
        (f"{REGRESSION},{LAPLACIAN},{SELECTION}", ["fit_all=true", "preprocess.zscore=true"]),
        ("{_target_:mibench.steps.ICA,sources:true}", ["preprocess.align=euclidean"]),
        ("{_target_:own_steps.Central}", ["ensemble.folds=2"]),
    ],
    ids=["fitted", "aligned", "fixed"],
)
def test_the_saved_decoder_predicts_as_its_fold(listed, overrides, tmp_path):
    fold = train(tmp_path, listed, *overrides)
    decoder, raw, names = mibench.load_decoder(fold), planted(1)[0], [*EEG, "EOG"]
    expected = read_csv(fold / "predictions.csv")["p_left_hand"]
    found = decoder.predict_proba(raw[:, ::-1], 100, names[::-1])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-4)

    stream = decoder.stream(100, names, step=None, cues=range(len(raw)))
    streamed = [each.probabilities for each in stream.push(np.hstack(raw))]
    online = decoder.predict_proba(raw, 100, names, online=True)
    np.testing.assert_allclose(streamed, online, atol=1e-4)

    from mibench.deploy.predict import predict_recordings

    table, _ = predict_recordings(decoder, list(Eyes().recordings("1"))[1:])
    np.testing.assert_allclose(table["p_left_hand"], expected, atol=1e-4)


def test_a_step_that_mixes_trials_marks_the_run(tmp_path):
    fold = train(tmp_path, "{_target_:own_steps.Centres}")
    assert json.loads((fold / "fold.json").read_text("utf-8"))["marks"] == [mibench.decoder.ADAPTED]


def test_the_classifier_fits_its_steps_without_the_validation_trials():
    (known, _, labels), (unknown, _, truth) = planted(0, 40), planted(1)
    listed = f"preprocess.steps=[{REGRESSION},{SELECTION},{{_target_:own_steps.Counts}}]"
    classifier = mibench.Classifier("csp", [listed, "validation=always"])
    classifier.fit(as_epochs(known), labels)
    assert len(classifier.decoder_.chain.steps[-1].transformer.labels_) == 32
    assert classifier.decoder_.shape.ch_names == ["C3", "C4"]
    assert classifier.score(as_epochs(unknown), truth) > 0.9


def test_export_includes_linear_steps_and_the_mirror(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    from mibench.deploy.export import export_onnx

    settings = ["predict.mirror=true", "preprocess.average_reference=true", "ensemble.seeds=2"]
    fold = train(tmp_path, f"{REGRESSION},{{_target_:own_steps.Central}}", *NETWORK, *settings)
    decoder, raw = mibench.load_decoder(fold), planted(1)[0]
    export_onnx(decoder, tmp_path / "model.onnx")
    arrays = np.load(tmp_path / "model.onnx.npz")
    inputs = (arrays["spatial"] @ raw @ arrays["filter"]).astype(np.float32)
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"inputs": inputs})[0]
    np.testing.assert_allclose(found, decoder.predict_proba(raw, 100), atol=1e-4)

    fold = train(tmp_path / "other", "{_target_:own_steps.Clips}", *NETWORK)
    with pytest.raises(MibenchError, match=r"steps \(Clips\) cannot be written as one matrix"):
        export_onnx(mibench.load_decoder(fold), tmp_path / "other.onnx")


def test_transfer_takes_only_steps_that_learn_nothing(tmp_path):
    settings = ["dataset=simulated", "dataset.n_subjects=3", "dataset.n_trials=20", *NETWORK]
    settings += ["protocol=transfer", "protocol.pretrain=[{dataset:simulated,seed:1}]"]
    settings += ["test_subjects=[1]"]
    settings += ["finetune.max_epochs=1", "preprocess.tmax=1", "preprocess.channels=[C3,C4,F3]"]
    with pytest.raises(MibenchError, match="fitted separately in each fold"):
        train(tmp_path, SELECTION, *settings)
    decoder = mibench.load_decoder(train(tmp_path, "{_target_:own_steps.Central}", *settings))
    assert (decoder.ch_names, decoder.shape.ch_names) == (["C3", "C4", "F3"], ["C3", "C4"])


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ([{"n_chans": 2}], "names no class"),
        ([{"_target_": "numpy.abs"}], "methods fit and transform"),
        ([{"_target_": "mibench.steps.ChannelSelection", "n_chan": 2}], "n_chans"),
        ([{"_target_": "mibench.steps.Baseline", "tmin": -1}], "gets tmin from the trials"),
        ([{"_target_": f"mibench.steps.{name}"} for name in ("Laplacian", "ICA")], "that order"),
        ([{"_target_": "mibench.steps.ICA"}], "continuous=false"),
    ],
)
def test_wrong_steps_are_refused_without_data(listed, message):
    with pytest.raises(MibenchError, match=message):
        check_steps(Preprocess(steps=listed, causal=True, continuous=True))


def test_a_step_must_return_trials(tmp_path):
    with pytest.raises(MibenchError, match="only the number of channels"):
        load_trials(Eyes(), Preprocess(steps=[{"_target_": "own_steps.Flattens"}]), tmp_path)
