"""`mibench explain` on planted signals and on noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import noise_trials, only_run

from mibench.audit import _removal
from mibench.config import CONF_DIR, load_config
from mibench.csv_files import read_csv
from mibench.errors import MibenchError
from mibench.models._spatial import spatial_outputs
from mibench.models.build import Shape, build_model
from mibench.report._explanation import Explanation
from mibench.report.figures._patterns import activation_pattern, common_pattern
from mibench.runs.schedule import Cell, Schedule

CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz"]
SELECTION = "{_target_:mibench.steps.ChannelSelection,n_chans:2}"
MNE_CSP = (
    "model.steps=[{_target_:mne.decoding.CSP,n_components:2},"
    "{_target_:sklearn.discriminant_analysis.LinearDiscriminantAnalysis}]"
)
TIMES = np.arange(200) / 100


def write_study(folder, distractor=0):
    """Only the right hand has a burst: at C4, at 22 Hz, from 1 to 1.5 s.

    The distractor reaches C4 and Cz alike, so that a good filter weighs both.
    """
    burst = np.where((TIMES >= 1) & (TIMES < 1.5), np.sin(2 * np.pi * (TIMES - 1)), 0)
    for subject in (1, 2):
        (folder / str(subject)).mkdir()
        for session in (1, 2):
            rng = np.random.default_rng([subject, session])
            signals, labels = rng.normal(0, 10, (50, 5, 200)), rng.permutation(np.arange(50) % 2)
            phases = rng.uniform(0, 7, (50, 1))
            signals[:, 3] += 50 * labels[:, None] * burst * np.sin(44 * np.pi * TIMES + phases)
            signals[:, 2:4] += rng.normal(0, distractor, (50, 1, 200))
            names = np.array(["left", "right"])[labels]
            file = folder / f"{subject}/{session}.npz"
            np.savez(file, X=signals, y=names, sfreq=100, ch_names=CHANNELS)
    return ["dataset=files", f"dataset.path={folder}", "folds=[0]", "tracking.enabled=false"]


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("planted"))


def finished_run(*overrides):
    schedule = Schedule([Cell(load_config(list(overrides)))])
    assert not [outcome.error for outcome in schedule.execute() if outcome.error]
    return schedule.runs[0]


@pytest.mark.parametrize(
    "method",
    [
        "model=csp",
        "model=sccnet recipe=standard trainer.max_epochs=15 trainer.lr=0.01",
        "model=fbcsp model.fmin=8 model.fmax=28 model.classifier=lda",
        "model=mdm preprocess.average_reference=true",
        "model=tangent_space preprocess.align=euclidean",
        f"model=csp preprocess.steps=[{SELECTION}]",
    ],
)
def test_the_planted_channel_band_and_window_come_out_on_top(planted, tmp_path, method):
    from mibench.audit._importance import explain_run

    run = finished_run(*planted, *method.split(), f"output_dir={tmp_path}")
    explain_run(run)
    table = read_csv(run.folder / "importance.csv")
    assert list(table) == ["subject", "kind", "name", "importance"]
    planted_parts = {"channel": "C4", "band": "20-24 Hz", "time": "1 to 1.5 s"}
    for (_, kind), own in table.groupby(["subject", "kind"]):
        ranked = own.set_index("name")["importance"].sort_values(ascending=False)
        assert ranked.index[0] == planted_parts[kind]
        assert ranked.iloc[0] > 0.3 > 0.15 > ranked.iloc[1]


@pytest.mark.parametrize(
    "method",
    [
        "preprocess.average_reference=true preprocess.zscore=true",
        "preprocess.align=riemann protocol=kfold preprocess.reject=110",
        "preprocess.align=euclidean preprocess.align_online=true preprocess.exclude=[Fz] "
        f"preprocess.steps=[{{_target_:mibench.steps.EOGRegression,eog:[Fz]}},{SELECTION}]",
    ],
)
def test_unswapped_electrodes_give_the_signals_that_the_fold_scored(planted, tmp_path, method):
    run = finished_run(*planted, "model=csp", *method.split(), f"output_dir={tmp_path}")
    for fold in _removal.tested_folds(run):
        split = run.study.splits[fold.subject, fold.number]
        expected = run.study.trials_of(split, fold.decoder.chain).signals[split.test]
        np.testing.assert_allclose(fold.signals, expected, atol=1e-4)


def test_the_command_prints_draws_and_counts_the_selections(command, planted, tmp_path):
    steps = f"preprocess.steps=[{SELECTION}]"
    status, out, _ = command("explain", *planted, "model=csp", steps, f"output_dir={tmp_path}")
    folder = only_run(tmp_path)
    assert status == 0 and "on new data" in out and "of 2 folds: C4 (2)" in out
    counts = read_csv(folder / "selected_channels.csv").set_index("name")["n_selected"]
    assert counts["C4"] == 2 and counts.sum() == 4
    importance = read_csv(folder / "importance.csv")
    assert not importance[importance["name"].isin(counts.index[counts == 0])]["importance"].any()
    figures = list(folder.glob("figures/*.png"))
    assert len(figures) == 5 and all(str(file) in out for file in figures)

    assert command("report", tmp_path, "--details", 0)[0] == 0
    assert "test that choice on new data" in (tmp_path / "report/index.html").read_text("utf-8")
    assert len(list(tmp_path.glob("report/figures/*_importance.svg"))) == 3


def test_folds_of_one_class_are_refused(tmp_path, planted):
    from mibench.audit._importance import explain_run

    run = finished_run(*planted, "model=csp", f"output_dir={tmp_path}")
    run.study.trials.labels[:] = 0
    with pytest.raises(MibenchError, match="more than one class"):
        explain_run(run)


def test_the_windows_add_up_to_the_donor_and_leave_its_offset():
    signals, donors = np.random.default_rng(0).normal(size=(2, 4, 3, 100))
    trials, changed = noise_trials(1, 4, tmin=-0.5), 0
    for window in [(-0.5, -0.2), (-0.2, 0.25), (0.25, 0.5)]:
        changed += _removal.swap_window(signals, donors, window, trials) - signals
    np.testing.assert_allclose(signals + changed, donors, atol=1e-5)
    trials = noise_trials(1, 4, edges="extend")
    swapped = _removal.swap_window(signals, donors + 1e4, (0.25, 0.5), trials)
    assert np.abs(swapped).max() < 10


def explanation_of(values, shares_training=False):
    """Of the importances (n_subjects, n_channels)."""
    rows = [(str(s), "channel", str(c), value) for (s, c), value in np.ndenumerate(values)]
    table = pd.DataFrame(rows, columns=["subject", "kind", "name", "importance"])
    return Explanation(table, {}, [], shares_training)


def test_intervals_and_p_values_match_scipy():
    values = np.random.default_rng(0).normal([0.2, 0.05], 0.1, (8, 2))
    summary, expected = explanation_of(values).summary, stats.ttest_1samp(values, 0)
    np.testing.assert_allclose(summary[["low", "high"]].T, expected.confidence_interval())
    np.testing.assert_allclose(summary["p"], expected.pvalue * [2, 1])
    shared = explanation_of(values, shares_training=True).summary
    widening = (shared["high"] - shared["low"]) / (summary["high"] - summary["low"])
    np.testing.assert_allclose(widening, np.sqrt(1 + 8 / 7))


def test_one_subject_or_equal_values_prove_nothing():
    for n_subjects in (1, 4):  # equal values say nothing about their spread
        assert explanation_of(np.full((n_subjects, 2), 0.3)).summary["low"].isna().all()
    assert (explanation_of(np.full((3, 2), 0.01)).summary["p"] == 1).all()


def test_names_that_look_like_formulas_are_read_back(tmp_path):
    explanation = explanation_of(np.zeros((1, 2)))
    explanation.importance["name"] = ["-0.5 to 0 s", "01"]
    explanation.write(tmp_path)
    assert list(Explanation.read(tmp_path).importance["name"]) == ["-0.5 to 0 s", "01"]


def test_on_noise_few_intervals_exclude_zero(tmp_path):
    from mibench.audit._importance import explain_run

    study = "model=csp dataset.effect=0 dataset.n_subjects=6 dataset.n_trials=100 folds=[0]"
    run = finished_run(*study.split(), "preprocess.tmax=1", f"output_dir={tmp_path}")
    summary = explain_run(run).summary
    n_outside = ((summary["low"] > 0) | (summary["high"] < 0)).sum()
    assert n_outside <= stats.binom.isf(0.01, len(summary), 0.05) and summary["p"].min() > 0.05


@pytest.mark.parametrize(
    "method", ["model=csp", "model=csp preprocess.align=euclidean", f"model=sklearn {MNE_CSP}"]
)
def test_the_pattern_shows_the_source_and_not_the_channel_that_cancels_noise(tmp_path, method):
    from mibench.report.figures._patterns import class_patterns
    from mibench.report.figures.example import Example
    from mibench.report.results import Result
    from mibench.runs.store import StoredRun

    (tmp_path / "data").mkdir()
    study = write_study(tmp_path / "data", distractor=30)
    run = finished_run(*study, *method.split(), f"output_dir={tmp_path}")
    table = class_patterns(Example(Result.of("", [StoredRun(run.folder)]))).table
    pattern = dict(zip(table, common_pattern(table.loc["left"].to_numpy())[0], strict=True))
    assert pattern["C4"] > 0.9 and abs(pattern["Cz"]) < 0.4  # the filter has 0.7 and -0.7


def test_patterns_match_mnes_whatever_the_delay():
    from mne.decoding import CSP

    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    sources = rng.normal(size=(40, 4, 300))
    sources[labels == 1, 0] *= 2
    signals = rng.normal(size=(4, 4)) @ sources
    csp = CSP(4).fit(signals, labels)
    for weights, expected in zip(csp.filters_, csp.patterns_, strict=True):
        for output in (weights @ signals, (weights @ signals)[:, 12:-12]):
            found = activation_pattern(signals, output)
            np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


NO_FILTERS = {"eegsym", "sfcnn", "sfcnn_deep"}  # nothing linear spans their channels
OTHERS = {
    "braindecode",
    "sklearn",
    "mdm",
    "csp",
    "fbcsp",
    "sfbcsp",
    "tangent_space",
}


@pytest.mark.parametrize(
    "name", sorted({file.stem for file in CONF_DIR.glob("model/*.yaml")} - NO_FILTERS - OTHERS)
)
def test_every_networks_spatial_filters_are_linear_and_span_the_channels(name):
    config = load_config([f"model={name}"]).model
    model = build_model(config, Shape(5, 500, 2, 250, CHANNELS, n_sources=2))
    first, second = np.random.default_rng(0).normal(size=(2, 1, 5, 500)).astype(np.float32)
    lacking = first * np.float32([1, 1, 1, 1, 0])[:, None]
    trials = np.concatenate([first, second, (first + second) / 2, lacking])
    a, b, between, without = spatial_outputs(model, trials)
    np.testing.assert_allclose(between, (a + b) / 2, atol=1e-4)
    assert (np.abs(a - without).max(axis=-1) > 0).all()
