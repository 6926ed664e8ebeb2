"""Figures of weights and signals, from a few tiny runs."""

from dataclasses import replace

import numpy as np
import pytest

from mibench.cli import main
from mibench.config import load_config
from mibench.errors import MibenchError
from mibench.report.figures import scores, signals, weights
from mibench.report.figures.example import Example
from mibench.report.figures.style import Missing, paper_style
from mibench.report.results import gather, local_trials
from mibench.runs.store import stored_runs

TINY = "dataset.n_subjects=3 dataset.n_trials=20 trainer.max_epochs=2 tracking.enabled=false"


@pytest.fixture(scope="module")
def output_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    overrides = ["model=min2net,csp,wmb", "recipe=min2net", "folds=[0]", f"output_dir={folder}"]
    assert main(["-m", *overrides, *TINY.split()]) == 0
    return folder


@pytest.fixture
def examples(output_dir):
    with paper_style():
        yield {each.name("model"): Example(each) for each in gather(stored_runs(output_dir))}


def drawn(axes):
    return np.ma.filled(axes.collections[0].get_array(), np.nan)


def test_the_example_is_the_median_subject(examples):
    accuracy = examples["min2net"].result.accuracy
    assert accuracy[examples["min2net"].key[0]] == accuracy.median()


def test_confusion_agrees_with_the_balanced_accuracy(examples):
    result = examples["min2net"].result
    matrix = drawn(scores.confusion(result).figure.axes[0])
    assert matrix.sum(1) == pytest.approx([100, 100])
    assert matrix.diagonal().mean() == pytest.approx(100 * result.subjects.balanced_accuracy.mean())


def test_learning_curves_show_each_loss_and_the_weights(examples):
    panels = {a.get_title(): a for a in weights.learning_curves(examples["min2net"]).figure.axes}
    assert {"Reconstruction loss", "Metric loss", "Classification loss"} < set(panels)
    assert [line.get_ydata()[0] for line in panels["Loss weights"].lines[:3]] == [0.5, 0.5, 1]


def test_reconstruction_starts_from_a_test_trial_at_c3(examples):
    example = examples["min2net"]
    trials, axes = example.trials, signals.reconstruction(example).figure.axes[0]
    rows = (trials.subject == example.key[0]) & trials.is_test & (trials.labels == 0)
    assert axes.get_title() == "C3, left_hand"
    expected = trials.signals[rows][0, trials.ch_names.index("C3")]
    assert np.array_equal(axes.lines[0].get_ydata(), expected)


def test_tsne_is_by_class_and_by_subject(examples):
    panels = signals.feature_map(examples["min2net"]).figure.axes
    counts = [[len(points.get_offsets()) for points in axes.collections] for axes in panels]
    assert counts == [[10, 10], [30, 30], [20, 20, 20]]


def test_band_energy_falls_opposite_the_imagined_hand(examples):
    left_hand = drawn(signals.band_energy(examples["csp"]).figure.axes[1])
    names = examples["csp"].trials.ch_names
    assert left_hand[names.index("C4"), 1] < -1 < 1 < left_hand[names.index("C3"), 1]


def test_no_target_is_its_own_source(examples):
    shares = drawn(weights.branch_weights(examples["wmb"]).figure.axes[0])
    assert np.array_equal(np.isnan(shares), np.eye(3))
    assert np.nansum(shares, axis=1) == pytest.approx([100] * 3)


@pytest.mark.parametrize("model", ["min2net", "csp", "wmb"])
def test_every_kind_of_model_has_spatial_filters(examples, model):
    head = weights.scalp_maps(examples[model]).figure.axes[0]
    assert drawn(head).shape == (7,)
    assert drawn(head).max() == 1


def test_a_sparse_map_names_its_electrodes(examples):
    head = weights.scalp_maps(examples["csp"]).figure.axes[0]
    places = {text.get_text(): text.get_position() for text in head.texts}
    assert list(places) == examples["csp"].trials.ch_names
    assert places["C3"] == pytest.approx((-0.5, 0), abs=0.01)


def test_electrodes_lie_where_they_belong():
    places = weights.electrode_places(["Cz", "c3", "EEG T4-REF", "Fpz", "elbow"])
    expected = [[0, 0], [-0.5, 0], [1, 0], [0, 1], [np.nan] * 2]
    assert places == pytest.approx(np.array(expected), abs=0.01, nan_ok=True)


def test_figures_that_do_not_apply_are_left_out(examples):
    figures = weights.learning_curves, signals.reconstruction, signals.feature_map
    assert not any(draw(examples["csp"]) for draw in (*figures, weights.branch_weights))


def test_changed_data_are_not_drawn(examples):
    example = replace(examples["csp"])
    example.run.info["identity"] = "of other data"
    with pytest.raises(Missing, match="changed"):
        signals.band_energy(example)


def test_missing_public_data_are_not_downloaded(tmp_path):
    config = load_config(["dataset=bci_iv_2a", f"data_dir={tmp_path}", f"output_dir={tmp_path}"])
    with pytest.raises(MibenchError, match=r"A01T\.mat is missing\. `mibench inspect`"):
        local_trials(config)
    assert not list(tmp_path.iterdir())
