"""Calibration curves against a hand-worked case, and the views of folds without validation."""

import math
import re

import pandas as pd
import pytest
from reports import (
    Page,
    commands,
    report,  # noqa: F401
    store,
    sweep,
    text_of,
)
from studies import tiny
from tracked import artifacts, mlflow_runs

from mibench.protocols import PROTOCOLS
from mibench.report.calibration import calibrations
from mibench.report.figures.example import Example
from mibench.report.figures.scores import calibration_curves
from mibench.report.figures.weights import learning_curves
from mibench.report.results import gather
from mibench.report.sweeps import ShownRuns
from mibench.runs.store import StoredRun, stored_runs
from mibench.settings import Tracking
from mibench.tracking.tracker import Tracker

CSP = "model=csp protocol=calibration"
# Subject a is lucky at 10, b stays at exactly 70, c falls back at last, and d never fails.
ACCURACY = {
    0: {"a": 50, "b": 60, "c": 70, "d": 80},
    10: {"a": 75, "b": 70, "c": 75, "d": 80},
    20: {"a": 65, "b": 70, "c": 80, "d": 85},
    100: {"a": 80, "b": 70, "c": 65, "d": 95},
}
T_3 = 3.182446  # Student's 97.5 % quantile for 3 degrees of freedom, from a printed table


def at(output_dir, size, subjects="abcd", shift=0, overrides=CSP, changes=None, **options):
    """The run at one size, with `subjects` finished. Validation favours the smallest size."""
    scores = {
        name: [((value + shift) / 100, 1 - size / 200)] if name in subjects else []
        for name, value in ACCURACY[size].items()
    }
    changes = {"protocol.n_trials": size} | (changes or {})
    return store(output_dir, scores, overrides, changes, **options)


def swept(output_dir, **options):
    cells = [({"protocol.n_trials": str(n)}, at(output_dir, n, **options)) for n in ACCURACY]
    return sweep(output_dir, cells), [folder for _, folder in cells]


def found(output_dir):
    return calibrations(ShownRuns.read(output_dir).results)


def test_separate_commands_and_seeds_give_the_hand_worked_curve(tmp_path, report):  # noqa: F811
    for size in (20, 100, 0, 10):
        for seed, shift in enumerate((-3, 3)):
            at(tmp_path, size, shift=shift, changes={"seed": seed})
    tables = report()
    assert "CalibrationStudy" not in (tmp_path / "report/index.html").read_text("utf-8")
    curve = tables["calibration_curve"]
    assert curve["Calibration trials"].tolist() == [0, 10, 20, 100]
    assert curve["Accuracy %"].tolist() == [65, 75, 75, 77.5]
    assert (set(curve["Subjects"]), set(curve["Seeds"])) == ({4}, {2})
    half = T_3 * math.sqrt(500 / 3) / 2  # 15² + 5² + 5² + 15² = 500
    assert curve.loc[0, ["95 % CI low", "95 % CI high"]].tolist() == pytest.approx(
        [65 - half, 65 + half]
    )
    half = T_3 * math.sqrt(350 / 3) / 2  # the gains at 10 are 25, 10, 5 and 0
    assert curve.loc[1, ["Gain", "95 % CI of the gain low"]].tolist() == pytest.approx(
        [10, 10 - half]
    )
    assert curve["Subjects at 70 %"].tolist() == [2, 4, 3, 3]

    needed = tables["calibration_trials_needed"].set_index("Subject")
    assert needed["Trials needed"].dropna().to_dict() == {
        "a": 100,
        "b": 10,
        "d": 0,
        "Half of the subjects": 10,
    }
    assert needed["Trials needed note"].dropna().to_dict() == {"c": "not reached"}
    assert not [name for name in tables if name.startswith("study")]
    (line, _) = commands(tmp_path, "calibration")
    assert "protocol.n_trials=0,10,20,100" in line and {"seed=0,1", "seed=1,0"} & set(line)


def test_the_figure_draws_means_intervals_subjects_and_levels(tmp_path):
    swept(tmp_path)
    (axes,) = calibration_curves(*found(tmp_path)).figure.axes
    lines = [[round(y, 6) for y in line.get_ydata()] for line in axes.lines]
    assert lines[0] == [65, 75, 75, 77.5] and list(axes.lines[0].get_xdata()) == [0, 10, 20, 100]
    assert lines[1:5] == [[ACCURACY[size][name] for size in ACCURACY] for name in "abcd"]
    assert lines[5:] == [[70, 70], [50, 50]]  # the criterion, and the chance level
    half = T_3 * math.sqrt(500 / 3) / 2
    assert axes.collections[0].get_segments()[0][:, 1] == pytest.approx([65 - half, 65 + half])


def test_each_other_setting_has_its_own_curve_and_is_compared_by_size(tmp_path, report):  # noqa: F811
    cells = [
        (
            {"protocol.n_trials": str(size), "model.n_filters": str(n)},
            at(tmp_path, size, shift=n, changes={"model.n_filters": n}),
        )
        for size in (0, 10)
        for n in (2, 4)
    ]
    means = sweep(tmp_path, cells)["calibration_curve"].groupby("Method")["Accuracy %"].agg(list)
    assert means.to_dict() == {"CSP n_filters=2": [67, 77], "CSP n_filters=4": [69, 79]}
    at(tmp_path, 10, overrides="model=tangent_space protocol=calibration")
    tables = report()
    assert tables["calibration_curve"]["Method"].nunique() == 3
    (compared,) = [table for name, table in tables.items() if re.match(r"study.*subject", name)]
    assert sorted(compared["Mean"].dropna()) == [75, 79]  # the pick at 10 trials, and no other


def test_a_second_stage_keeps_its_curve_at_zero_trials(tmp_path):
    for size in (0, 10):
        for enabled in (False, True):
            at(tmp_path, size, changes={"finetune.enabled": enabled})
    curves = {curve.label: list(curve.points) for curve in found(tmp_path)[0].curves}
    assert curves == {"CSP": [0, 10], "CSP finetune.enabled=true": [0, 10]}


def test_other_test_trials_make_another_curve(tmp_path):
    for size in (0, 10):
        at(tmp_path, size)
        at(tmp_path, size, identity="another test part", trials=lambda _: range(10, 20))
    assert [len(each.curves) for each in found(tmp_path)] == [1, 1]


def test_a_superseded_size_is_on_no_curve(tmp_path):
    _, folders = swept(tmp_path)
    (folders[-1] / "superseded.json").write_text('{"reason": "the data have changed"}')
    assert found(tmp_path)[0].sizes == [0, 10, 20]


@pytest.mark.parametrize(
    ("finished", "means", "said"),
    [
        ("a", [65, 75, 75], "are unfinished: CSP at 100 trials (1 subject)"),
        ("abd", [190 / 3, 75, 220 / 3, 245 / 3], "Subject c is left out at every size"),
    ],
)
def test_an_unfinished_size_never_mixes_subjects(tmp_path, report, finished, means, said):  # noqa: F811
    for size in ACCURACY:
        at(tmp_path, size, finished if size == 100 else "abcd")
    curve = report()["calibration_curve"]
    assert curve["Accuracy %"].dropna().tolist() == pytest.approx(means)
    assert curve["Subjects"].nunique() == 1 and "incomplete" in curve["Marks"][3]
    text = Page(tmp_path / "report/index.html").text
    assert said in text and "add protocol.n_trials" not in text


def test_no_size_is_best_or_picked(tmp_path, report):  # noqa: F811
    _, folders = swept(tmp_path)
    (block,) = ShownRuns.read(tmp_path).blocks
    assert block.pick is None
    tables = report("--reference", folders[0].name)
    assert any(name.endswith("_paired") for name in tables)
    for file in [*tmp_path.glob("report/tables/*.md"), *tmp_path.glob("sweeps/*/*.md")]:
        assert not re.search(r"\| \*\*|Bold|Picked on", file.read_text("utf-8")), file
    assert "by validation" not in Page(tmp_path / "report/index.html").text


def test_mlflow_steps_the_curve_by_trials_and_keeps_an_incomplete_one_apart(tmp_path):
    def logged(folders):
        (folder,) = tmp_path.glob("sweeps/*")
        tracker = Tracker(Tracking(), tmp_path)
        tracker.log_sweep(folder, list(map(StoredRun, folders)))
        assert tracker.active
        client, runs = mlflow_runs(tmp_path)
        (run,) = [run for run in runs if not run.data.params]
        histories = {
            key: client.get_metric_history(run.info.run_id, key) for key in run.data.metrics
        }
        return run, {k: sorted((p.step, p.value) for p in each) for k, each in histories.items()}

    _, folders = swept(tmp_path, columns=lambda *_: {"seconds": 1})
    hidden = {fold: fold.with_name("hidden") for run in folders for fold in run.glob("folds/d*")}
    for fold, place in hidden.items():
        fold.rename(place)
    run, early = logged(folders)
    assert not [key for key in early if key.startswith("calibration/")]
    assert run.data.tags["marks"] == "incomplete: 3 of 4 folds"

    for fold, place in hidden.items():
        place.rename(fold)
    for note in ("first", "second"):  # a changed table has the sweep logged anew
        (next(tmp_path.glob("sweeps/*")) / "note.csv").write_text(note)
        run, metrics = logged(folders)
    steps, values = zip(*metrics["calibration/CSP/accuracy"], strict=True)
    assert steps == (0, 10, 20, 100) and values == pytest.approx([0.65, 0.75, 0.75, 0.775])
    half = T_3 * math.sqrt(500 / 3) / 200
    ends = [metrics[f"calibration/CSP/accuracy_{end}"][0][1] for end in ("low", "high")]
    assert ends == pytest.approx([0.65 - half, 0.65 + half])
    assert not [key for key in metrics if "picked" in key] and run.data.tags["marks"] == "none"


@pytest.mark.parametrize(("protocol", "unit"), [("cross_session", "fold"), ("loso", "subject")])
def test_a_sweeps_table_says_for_what_its_pick_is_made(tmp_path, protocol, unit):
    overrides, scores = f"model=csp protocol={protocol}", {"a": [(0.6, 0.5)]}
    cells = [
        ({"model.n_filters": str(n)}, store(tmp_path, scores, overrides, {"model.n_filters": n}))
        for n in (2, 4)
    ]
    sweep(tmp_path, cells)
    (table,) = tmp_path.glob("sweeps/*/sweep.md")
    assert f"Picked on validation: for each {unit}," in table.read_text("utf-8")


def test_a_grid_without_validation_has_no_pick(tmp_path):
    scores = {"a": [(0.6, math.nan)], "b": [(0.8, math.nan)]}
    cells = [
        ({"model.n_filters": str(n)}, store(tmp_path, scores, CSP, {"model.n_filters": n}))
        for n in (2, 4)
    ]
    table = sweep(tmp_path, cells)["sweep"]
    assert len(table) == 2 and "Validation %" not in table


@pytest.mark.parametrize(
    ("overrides", "validation", "said", "unsaid"),
    [
        (CSP, 0.5, ["other subjects and the first 20 trials", "about 20 %"], ["no trial"]),
        (f"{CSP} protocol.others=false", math.nan, ["only the first 20", "no trial was"], ["20 %"]),
        (f"{CSP} protocol.n_trials=0 finetune.enabled=true", 0.5, ["no second"], ["weighed"]),
        ("model=csp protocol=cross_session", 0.5, ["other sessions", "20 % of those"], ["first"]),
        ("model=csp protocol=cross_session protocol.earlier_only=true", 0.5, ["earlier"], []),
        ("model=csp protocol=holdout", math.nan, ["test (10 %) and further training (10 %)"], []),
        ("model=csp protocol=holdout protocol.shuffle=true", math.nan, ["at random"], ["further"]),
        *(
            (
                f"model=csp protocol={name}",
                math.nan,
                ["nothing tuned"],
                ["validated", "to validate", "used for validation", "whom"],
            )
            for name in PROTOCOLS
            if name not in ("transfer", "splitter")
        ),
    ],
)
def test_the_paragraph_describes_the_splits(tmp_path, overrides, validation, said, unsaid):
    store(tmp_path, {"a": [(0.7, validation)]}, overrides)
    text = text_of(gather(stored_runs(tmp_path)))
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


@pytest.mark.parametrize("n_seeds", [1, 3])
def test_an_ensemble_is_named_in_captions_and_in_the_paragraph(tmp_path, n_seeds):
    store(tmp_path, {"a": [(0.7, 0.5)]}, f"model=eegnet ensemble.seeds={n_seeds}")
    (result,) = gather(stored_runs(tmp_path))
    assert ("first member" in Example(result).origin) == (n_seeds > 1)
    assert ("An ensemble averaged predictions over 3 seeds" in text_of([result])) == (n_seeds > 1)


def test_a_network_without_validation_from_the_command_to_every_view(tmp_path, command):
    network = ["model=eegnet", "trainer.monitor=last", "tracking.enabled=true", "test_subjects=[1]"]
    overrides = tiny(tmp_path, *network, "protocol=calibration", "protocol.n_trials=0,8")
    status, output, errors = command("-m", *overrides)
    assert status == 0 and not re.search(r"\bnan\b|Picked", output + errors)
    assert "Trials needed to stay at 70 %" in output + errors

    runs = mlflow_runs(tmp_path)[1]
    assert all(math.isfinite(value) for run in runs for value in run.data.metrics.values())
    assert not [key for run in runs for key in run.data.metrics if "val_" in key]
    assert {run.data.metrics.get("calibration_trials") for run in runs} == {0, 8, None}
    (parent,) = [run for run in runs if not run.data.params]
    files = {"calibration_curve.png", "calibration_curve.csv", "calibration_trials_needed.csv"}
    assert files <= artifacts(tmp_path, parent)
    curve = pd.read_csv(next(tmp_path.glob("sweeps/*/calibration_curve.csv")))
    stored = sorted(stored_runs(tmp_path), key=lambda run: run.config.protocol["n_trials"])
    right = [100 * (run.predictions["label"] == run.predictions["predicted"]) for run in stored]
    assert curve["Accuracy %"].tolist() == pytest.approx([each.mean() for each in right])

    plot = learning_curves(Example(gather(stored)[0]))
    assert "no epoch was chosen" in plot.caption
    assert [len(axes.lines) for axes in plot.figure.axes] == [1]
