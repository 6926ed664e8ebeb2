"""Starting from `model.weights`: EEGSym's released ones, or a decoder of ours."""

import hashlib
import json
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
from fitting import TRIALS, column, fit, task_of
from studies import noise_trials, only_run, tiny

import mibench
from mibench.config import load_config
from mibench.data.channels import NAMED_SETS
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.models import _eegsym_weights
from mibench.training import weights
from mibench.training.checks import check_method

SIGNALS = TRIALS.signals[:8]
NAME = "EEGSym_pretrained_weights_{}_electrode.h5"


@pytest.fixture(autouse=True)
def served(monkeypatch, tmp_path):
    """The folder that stands in for the authors' repository."""
    (folder := tmp_path / "served").mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(_eegsym_weights, "RELEASED_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "downloads")
    yield folder
    server.shutdown()
    server.server_close()


@pytest.fixture
def reference(real_data):
    if not (folder := real_data.parent / "reference/eegsym").is_dir():
        pytest.skip("EEGSym's released weights are not beside the real EEG")
    return folder


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "decoder"
    fit("model=eegnet trainer.max_epochs=1").decoder.save(folder)
    return folder


def eegsym_task(n_chans=8, **changes):
    signals, names = np.ones((80, n_chans, 384), np.float32), NAMED_SETS[f"eegsym{n_chans}"]
    fields = {"signals": signals, "ch_names": names, "sfreq": 128.0} | changes
    return task_of(trials=noise_trials(2, **fields))


@pytest.mark.parametrize(("n_chans", "order"), [(8, [0, 1]), (16, [1, 0])])
def test_the_released_weights_give_the_authors_probabilities(reference, n_chans, order, tmp_path):
    copy = shutil.copyfile(reference / NAME.format(n_chans), tmp_path / "copy.h5")
    assert _eegsym_weights.is_released(copy)
    task = eegsym_task(n_chans, classes=[["left_hand", "Right"][index] for index in order])
    fitted = fit(f"model=eegsym model.weights={copy} trainer.max_epochs=0", task)
    fitted.decoder.save(tmp_path / "decoder")
    copy.unlink()
    outputs = np.load(reference / "outputs.npz")
    found = Decoder.load(tmp_path / "decoder").score_trials(outputs[f"x{n_chans}"])
    np.testing.assert_allclose(found, outputs[f"p{n_chans}"][:, order], atol=1e-5)


def test_the_command_fetches_the_released_weights_and_tunes_their_last_layer(
    reference, served, command, tmp_path
):
    shutil.copy(reference / NAME.format(8), served)
    settings = "model=eegsym model.weights=released preprocess.tmax=3 test_subjects=[1] folds=[0]"
    for n_epochs in "01":
        arguments = tiny(tmp_path / n_epochs, *settings.split(), f"trainer.max_epochs={n_epochs}")
        status, _, err = command(*arguments)
        assert status == 0, err
    folds = [only_run(tmp_path / n_epochs) / "folds/1_0" for n_epochs in "01"]
    assert changed(*map(Decoder.load, folds)) == {"final_layer.weight", "final_layer.bias"}
    assert pd.read_csv(folds[1] / "history.csv")["lr"].tolist() == [1e-4]


@pytest.mark.parametrize(
    ("n_chans", "changes", "message"),
    [
        (16, {}, "does not fit"),
        (8, {"sfreq": 100.0}, "128 Hz"),
        (8, {"ch_names": ["C3", "F3", "P3", "Cz", "Pz", "C4", "F4", "P4"]}, "certain order"),
    ],
)
def test_the_released_weights_refuse_other_input(reference, n_chans, changes, message):
    config = load_config(["model=eegsym", f"model.weights={reference / NAME.format(8)}"])
    with pytest.raises(MibenchError, match=message):
        check_method(config, eegsym_task(n_chans, **changes), False)


def test_a_download_is_checked_and_kept(served, monkeypatch):
    monkeypatch.setitem(_eegsym_weights.RELEASED_SHA256, 8, hashlib.sha256(b"right").hexdigest())
    with pytest.raises(MibenchError, match="weights=FILE"):
        weights.weights_path("released", 8)
    (served / NAME.format(8)).write_bytes(b"wrong")
    with pytest.raises(MibenchError, match="SHA256"):
        weights.weights_path("released", 8)
    (served / NAME.format(8)).write_bytes(b"right")
    weights.weights_path("released", 8)
    (served / NAME.format(8)).unlink()
    assert weights.weights_path("released", 8).read_bytes() == b"right"


def changed(first, second):
    before, after = (decoder.members[0].model.arrays() for decoder in (first, second))
    return {name for name in before if not np.allclose(before[name], after[name], atol=1e-6)}


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [("loso", ""), ("multi_source", "finetune.enabled=true finetune.max_epochs=1")],
)
def test_a_decoder_is_tuned_in_its_last_layer_unless_all_are_asked_for(saved, protocol, settings):
    settings = f"model=eegnet model.weights={saved} trainer.max_epochs=1 {settings}"
    last, every = (fit(f"{settings} {e}", task_of(protocol)) for e in ("", "finetune.layers=all"))
    assert changed(Decoder.load(saved), last.decoder) == {"final_layer.weight", "final_layer.bias"}
    assert len(changed(Decoder.load(saved), every.decoder)) > 10
    assert set(column(last, "lr")) == {1e-4}


def test_a_decoders_classes_are_matched_by_name(saved):
    settings = f"model=eegnet model.weights={saved} trainer.max_epochs="
    swapped = task_of(trials=replace(TRIALS, classes=TRIALS.classes[::-1]))
    found = fit(f"{settings}0", swapped).decoder.score_trials(SIGNALS)
    np.testing.assert_allclose(found, Decoder.load(saved).score_trials(SIGNALS)[:, ::-1], 1e-6)
    others = task_of(trials=replace(TRIALS, classes=["feet", "tongue"]))
    assert (
        "trained from scratch"
        in check_method(load_config(f"{settings}1".split()), others, False)[0]
    )
    with pytest.raises(MibenchError, match="Give the classes the same names"):
        check_method(load_config(f"{settings}0".split()), others, False)


@pytest.mark.parametrize(
    ("overrides", "changes", "message"),
    [
        ("model=eegnet model.weights=released", {}, "EEGNet has no released weights"),
        ("model=eegsym model.weights=released", {}, "8 and 16 electrodes"),
        ("model=eegnet model.weights=nowhere", {}, "neither a file nor"),
        ("model=csp +model.weights={}", {}, "classical"),
        ("model=min2net model.weights={}", {}, "Choose that model"),
        ("model=eegnet model.f1=4 model.weights={}", {}, "has the shape"),
        ("model=eegnet model.weights={}", {"ch_names": ["C4", "Cz", "C3"]}, r"\[C3,Cz,C4\]"),
    ],
)
def test_weights_that_do_not_fit_are_refused(saved, overrides, changes, message):
    task = task_of(trials=replace(TRIALS, **changes))
    with pytest.raises(MibenchError, match=message):
        check_method(load_config(overrides.format(saved).split()), task, False)


def test_weights_are_one_method_wherever_they_lie_and_another_if_their_description_differs(
    tmp_path,
):
    settings = tiny(tmp_path / "out", "model=eegnet", "test_subjects=[1]", "folds=[0]")
    source = mibench.run(*settings)["folder"][0]

    def start_from(name, edit):
        folder = shutil.copytree(f"{source}/decoder", tmp_path / name)
        description = json.loads((folder / "decoder.json").read_text("utf-8"))
        edit(description, folder)
        (folder / "decoder.json").write_text(json.dumps(description))
        untrained = [each.replace("max_epochs=2", "max_epochs=0") for each in settings]
        return mibench.run(*untrained, f"model.weights={folder}")["folder"][0]

    same = {
        "copied": lambda *_: None,
        "later": lambda d, _: d["provenance"].update(time="2030-01-01", run="other"),
        "exported": lambda _, folder: (folder / "model.onnx").write_text(""),
    }
    other = {
        "swapped": lambda d, _: d["classes"].reverse(),
        "filtered": lambda d, _: d["preprocess"].update(band=[1, 4]),
        "renamed": lambda d, _: d["shape"].update(
            ch_names=[n.lower() for n in d["shape"]["ch_names"]]
        ),
        "unknown": lambda d, _: d["provenance"].pop("seen"),
    }
    folders = {name: start_from(name, edit) for name, edit in (same | other).items()}
    assert len({folders[name] for name in same}) == 1
    assert len(set(folders.values())) == 1 + len(other)
    copied, swapped = (pd.read_csv(f"{folders[n]}/predictions.csv") for n in ("copied", "swapped"))
    np.testing.assert_allclose(swapped.filter(like="p_"), 1 - copied.filter(like="p_"), atol=1e-6)
