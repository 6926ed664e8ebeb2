"""A comparison says what differs, and how to level it."""

import shlex

import pytest
from reports import composed, store

from mibench.report.differences import departures, describe_inputs, unlike_marks, unlike_notes
from mibench.report.results import Result
from mibench.report.wording import as_override
from mibench.runs.store import StoredRun

SCORES = {"1": [(0.7, 0.7)], "2": [(0.6, 0.7)]}


def result(output_dir, overrides, **options):
    run = StoredRun(store(output_dir, SCORES, overrides, **options))
    return Result.of(run.config.names["model"], [run])


def test_one_epoch_before_the_cue_is_not_plain_eegnet(tmp_path):
    odd = "preprocess.tmin=-1 preprocess.tmax=0 trainer.max_epochs=1"
    (run,) = result(tmp_path, f"model=eegnet loss.beta1=0.3 trainer.threads=2 {odd}").runs
    assert describe_inputs(run) == "8-30 Hz, -1 to 0 s, 20 channels"
    assert sorted(departures(run)) == sorted(odd.split())


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("model=sccnet protocol=loso", []),
        ("model=csp trainer.lr=0.1 ensemble.seeds=3", []),
        ("model=eegnet recipe=wmb model.width=2.0", ["recipe=wmb", "model.width=2.0"]),
        ("experiment=recommended", ["experiment=recommended"]),
        (
            "experiment=recommended protocol=calibration protocol.others=false",
            ["experiment=recommended", "protocol.others=false"],
        ),
        ("experiment=min2net_margin sweep=[] model.margin=5", ["model.margin=5"]),
        ("model=csp dataset=files dataset.path=/x", []),
        ("model=csp search={n_filters:[2,4]}", ["search={n_filters:[2,4]}"]),
    ],
)
def test_departures_are_what_acts_and_is_not_the_recipe(tmp_path, overrides, expected):
    assert departures(result(tmp_path, overrides).runs[0]) == expected


def remedy(note):
    typed = note.partition("To make them equal, add ")[2].removesuffix(" to the command.")
    assert typed == shlex.join(shlex.split(typed))  # quoted for a shell
    return " ".join(shlex.split(typed))


def test_the_named_overrides_level_unlike_inputs(tmp_path):
    models = ["model=sccnet", "model=eegnet", "model=csp"]
    results = [result(tmp_path, model) for model in models]
    (note,) = unlike_notes(results)
    assert "sccnet: 0.5-100 Hz" in note
    assert "eegnet and csp: 8-30 Hz" in note
    assert "preprocess.band=[8,30]" in remedy(note)
    assert unlike_marks(results) == ["different inputs"]
    assert not unlike_notes([result(tmp_path / "b", f"{each} {remedy(note)}") for each in models])


def test_unlike_test_trials_name_their_cause(tmp_path):
    results = [result(tmp_path, "model=csp"), result(tmp_path, "model=eegnet")]
    results.append(result(tmp_path, "protocol=loso", trials=lambda fold: range(40)))
    (note,) = unlike_notes(results)
    assert "csp and eegnet: 40 trials of 2 subjects; min2net: 80 trials" in note
    assert remedy(note) == "protocol=subject_dependent"


@pytest.mark.parametrize("value", ["01", "1e3", "null", "it's", "é,[x]", "${x}", 1e-7, 2.0, None])
def test_an_override_is_read_back_as_its_value(value):
    config = composed("model=braindecode " + as_override("model.args", {"a": [value]}))
    assert repr(config.model["args"]["a"]) == repr([value])


def test_inputs_are_levelled_to_what_stored_weights_take(tmp_path):
    eegsym = "model=eegsym model.weights=released preprocess.channels=eegsym"
    results = [result(tmp_path, "model=csp"), result(tmp_path, f"{eegsym}16")]
    (note,) = unlike_notes(results)
    levelled = [result(tmp_path / "b", f"{m} {remedy(note)}") for m in ("model=csp", f"{eegsym}16")]
    assert not unlike_notes(levelled)
    assert levelled[1].config.preprocess == results[1].config.preprocess
    eight = result(tmp_path, f"{eegsym}8", ch_names=list("ABCDEFGH"))
    assert "cannot be made equal" in unlike_notes([*results, eight])[0]
