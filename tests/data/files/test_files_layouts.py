"""Each producer's layout against the values that it was written from."""

import numpy as np
import pytest
import recordings_varied  # noqa: F401  (adds its cases)
from advice import read_following_advice
from recordings import CASES

import mibench

# In the second, the only channel fades in both classes.
WITHOUT_SIGNAL = ("unicorn_csv", "openbci_dead_channels")


def check(found, truth):
    every = [each for recordings in found.values() for each in recordings]
    last, wanted = every[-1], truth["signals"]
    assert (last.sfreq, last.tmin) == pytest.approx((truth["sfreq"], truth["tmin"]))
    assert sum(len(each.labels) for each in every) == truth.get(
        "n_trials_in_all", truth["n_trials"]
    )
    names = [name for name in last.ch_names if name in (truth["ch_names"] or last.ch_names)]
    assert names == (truth["ch_names"] or last.ch_names)
    assert set(last.ch_names) - set(names) <= set(last.eog)
    if truth["onsets"] is None:
        signals = np.concatenate([each.signals for each in every])
        labels = [label for each in every for label in each.labels]
    else:
        signals, labels = last.signals[: len(names)], last.labels
        assert last.onsets.tolist() == truth["onsets"]
    np.testing.assert_allclose(signals, wanted, atol=0.01)
    classes = {"769": "left", "770": "right", "左": "left", "右": "right"}
    assert labels in (truth["labels"], [classes.get(label) for label in truth["labels"]])
    if "subjects" in truth:
        people = [int(who) for who in found for each in found[who] for _ in each.labels]
        assert people == truth["subjects"]
    else:
        assert len(found) == 1
    if "n_test" in truth:
        marks = [np.broadcast_to(each.is_test, len(each.labels)) for each in every]
        assert np.concatenate(marks).sum() == truth["n_test"]
    if "positions" in truth:
        np.testing.assert_allclose(last.positions, truth["positions"])
    assert np.flatnonzero(last.rejected).tolist() == truth.get("rejected", [])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_layout_gives_its_values_and_its_planted_signal(name, tmp_path, command):
    truth = CASES[name](tmp_path / "data")
    found, settings = read_following_advice(
        truth["path"], truth["settings"], truth.get("n_remedies", 0)
    )
    check(found, truth)
    if truth.get("n_trials_in_all", truth["n_trials"]) < 20:
        return
    settings += [f"output_dir={tmp_path}", "tracking.enabled=false"]
    status, _, errors = command("inspect", *settings)
    assert status == 0, errors
    n_folds = 5 if name == "channels_as_rows_csv" else 2  # 10 trials are few for 8 channels
    scores = mibench.run(*settings, "model=csp", "protocol=kfold", f"protocol.n_folds={n_folds}")
    if name in WITHOUT_SIGNAL:
        assert scores["accuracy"].mean() < 0.7
    else:
        assert scores["accuracy"].mean() > 0.85


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("fieldtrip_epochs", "FieldTrip"),
        ("openvibe_csv", "OpenViBE"),
        ("openvibe_mat", "OpenViBE"),
        ("emotiv_csv", "EmotivPRO"),
        ("unicorn_csv", "Unicorn"),
        ("gdf_with_label_files", "GDF"),
        ("bnci_runs_mat", "BNCI"),
        ("bbci_cnt_mrk_mat", "BBCI"),
        ("biosig_header_mat", "BioSig"),
    ],
)
def test_a_known_layout_needs_no_setting_but_the_classes(name, layout, tmp_path):
    truth = CASES[name](tmp_path)
    classes = f"dataset.events=[{','.join(set(truth['labels']))}]"
    found, _ = read_following_advice(tmp_path, [classes], 0)
    check(found, truth)
    (recordings,) = found.values()
    assert layout in recordings[0].reading[0]
    assert recordings[0].reading[-1].startswith("Time zero")
