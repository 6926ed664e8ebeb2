from dataclasses import replace

import numpy as np
import pytest
import torch
from fitting import TRIALS, column, fit, task_of
from studies import noise_trials

from mibench.config import load_config
from mibench.data.channels import mirrored_labels
from mibench.data.trials import Joined
from mibench.errors import MibenchError
from mibench.losses.weighting import GradApprox
from mibench.models.base import TARGET
from mibench.models.build import Shape
from mibench.models.classical import TangentSpace
from mibench.settings import Augment
from mibench.training import augment
from mibench.training.augment import Augmenter
from mibench.training.batches import balanced_batches, plain_batches
from mibench.training.checks import check_method
from mibench.training.fold import fit_decoder
from mibench.training.selection import EpochSelector
from mibench.training.task import Examples, pretraining_task

HANDS = ["left_hand", "right_hand"]


@pytest.fixture
def scripted(monkeypatch):
    """Give validation the listed losses, and record the last layer's bias at each epoch."""

    def script(losses):
        biases, values = [], iter(losses)

        def validate(selection):
            biases.append(selection.network.final_layer.bias.detach().clone())
            return np.array([next(values)]), 0.5

        monkeypatch.setattr(EpochSelector, "_validate", validate)
        return biases

    return script


def test_min2nets_schedule_stop_and_best_epoch(scripted):
    biases = scripted([3, 1, *[2] * 50])
    fitted = fit("loss.beta1=0 loss.beta2=0")
    assert column(fitted, "lr") == [1e-3] * 7 + [5e-4] * 5 + [2.5e-4] * 5 + [1.25e-4] * 5
    assert column(fitted, "selected") == [0, 1] + [0] * 20
    torch.testing.assert_close(fitted.decoder.members[0].model.final_layer.bias, biases[1])


def test_weights_are_averaged_over_the_best_epochs(scripted):
    biases = scripted([3, 1, 4, 2])
    fitted = fit("loss.beta1=0 loss.beta2=0 trainer.max_epochs=4 trainer.average_epochs=2")
    bias = fitted.decoder.members[0].model.final_layer.bias
    torch.testing.assert_close(bias, (biases[1] + biases[3]) / 2)


def test_stopping_waits_for_min_epochs(scripted):
    scripted(range(1, 50))
    assert len(fit("model=sfcnn trainer.patience=1 trainer.min_epochs=6").history) == 6


@pytest.mark.parametrize(("recipe", "n_epochs", "best"), [("alphagrad", 6, 2), ("standard", 4, 4)])
def test_equal_accuracies_renew_patience_and_the_first_wins(monkeypatch, recipe, n_epochs, best):
    scores = iter(zip(range(9, 0, -1), [0.5, 0.7, 0.6, 0.7, 0.6, 0.6, 0.6, 0.6, 0.6], strict=True))
    monkeypatch.setattr(
        EpochSelector, "_validate", lambda _: (np.array([(s := next(scores))[0]]), s[1])
    )
    stopping = "trainer.monitor=accuracy trainer.patience=2 trainer.min_epochs=0"
    selected = column(fit(f"model=sfcnn recipe={recipe} {stopping}"), "selected")
    assert (len(selected), selected.index(1) + 1) == (n_epochs, best)


def test_gradapprox_counts_about_as_many_validation_as_training_batches(monkeypatch):
    # The authors' code cuts 72 validation trials into pairs, beside 29 training batches.
    windows = []
    monkeypatch.setattr(GradApprox, "after_epoch", lambda *arguments: windows.append(arguments[-1]))
    task = task_of(trials=noise_trials(1, 720))
    fit("loss=gradapprox trainer.max_epochs=1", task)
    assert (len(task.validation), windows) == (72, [[29, 36]])


def test_alphagrads_collapse_is_noted():
    assert fit("loss=alphagrad trainer.max_epochs=1").notes == []
    (note,) = fit("loss=alphagrad trainer.max_epochs=1 loss.beta3=1e-3").notes
    assert "loss.alpha" in note


def test_the_head_is_tuned_under_a_rule_that_needs_the_frozen_layers():
    stages = "finetune.enabled=true finetune.head_epochs=1 finetune.max_epochs=0"
    fitted = fit(f"loss=alphagrad trainer.max_epochs=1 {stages}", task_of("multi_source"))
    assert column(fitted, "stage") == ["pretrain", "head"]


def test_wmbs_learning_rate():
    fitted = fit("model=wmb trainer.max_epochs=4", task_of("multi_source"))
    assert column(fitted, "lr") == pytest.approx([0.01 / (1 + 2.5 * e) ** 0.75 for e in range(4)])


def test_constraints_hold_after_training():
    network = fit("trainer.max_epochs=3 trainer.lr=0.1").decoder.members[0].model
    assert network.top.weight.norm(dim=1).max().item() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("model", ["min2net", "fbmsnet"])
@pytest.mark.parametrize("rule", ["alphagrad", "adamt", "gradapprox"])
def test_rules_move_the_weights_and_keep_their_sum(model, rule):
    small = "model.depth=1 loss.warmup_epochs=2" if model == "fbmsnet" else ""
    fitted = fit(f"model={model} loss={rule} trainer.max_epochs=8 {small}")
    names = [name for name in fitted.history[0] if name.startswith("weight_")]
    weights = np.array([column(fitted, name) for name in names])
    np.testing.assert_allclose(weights.sum(axis=0), len(names), rtol=1e-4)
    assert np.abs(weights - 1).max() > 1e-3


def test_tuning_the_head_leaves_all_else_as_it_was():
    task = task_of("loso")
    start = fit("model=eegnet trainer.max_epochs=1", task).decoder
    tuning = "model=eegnet finetune.enabled=true finetune.head_epochs=2 finetune.max_epochs=0"
    before, after = (
        decoder.members[0].model.arrays()
        for decoder in (start, fit(tuning, task, pretrained=start).decoder)
    )
    changed = {name for name in before if not np.allclose(before[name], after[name], atol=1e-6)}
    assert changed == {"final_layer.weight", "final_layer.bias"}


def test_pretraining_on_the_sources_does_not_see_the_target():
    task = task_of("multi_source")
    settings = "finetune.enabled=true finetune.max_epochs=0 trainer.max_epochs=1"
    flipped = np.where(task.train.domains == TARGET, 1 - task.train.labels, task.train.labels)
    other = replace(task, train=replace(task.train, labels=flipped))
    losses = [column(fit(settings, each), "train_loss") for each in (task, other)]
    assert losses[0] == losses[1]


def test_search_keeps_the_candidate_that_validates_best():
    signals = TRIALS.signals.copy()
    wave = np.sin(2 * np.pi * 20 * np.arange(100) / 100)
    signals[TRIALS.labels == 1, 0] += 3 * wave
    task = task_of(trials=replace(TRIALS, signals=signals))
    fitted = fit("model=tangent_space search={bands:[[[2,5]],[[18,22]],[[40,45]]]}", task)
    assert fitted.chosen == {"bands": [[18, 22]]}


def test_shrinkage_blends_in_the_identity_at_equal_power():
    # Both channels are one wave, at variances 1 and 9: the covariance [[1, 3], [3, 9]] is singular.
    signals = np.outer([1.0, 3.0], [1, -1, 1, -1])[None]
    covariance = TangentSpace(100, shrinkage=0.5).transform(signals)[0, 0]
    np.testing.assert_allclose(covariance, [[3, 1.5], [1.5, 7]], rtol=1e-5)


def test_an_ensemble_averages_distinct_members():
    also = "ensemble.also=[{_target_:mibench.models.classical.CSP}]"
    decoder = fit(f"trainer.max_epochs=1 ensemble.seeds=2 ensemble.folds=2 {also}").decoder
    each = np.array([member.model.predict_proba(TRIALS.signals[:3]) for member in decoder.members])
    assert len(np.unique(each[:, 0, 0])) == 6
    np.testing.assert_allclose(decoder.score_trials(TRIALS.signals[:3]), each.mean(axis=0))


def test_sorted_trials_are_shuffled_with_a_note():
    task = task_of("loso")
    ordered = replace(task, train=task.train.take(np.argsort(task.train.labels)))
    config = load_config(["trainer.max_epochs=1", "trainer.batch_size=10"])
    assert check_method(config, task, False) == []
    assert "sorted by class" in check_method(config, ordered, False)[0]
    assert fit_decoder(config, ordered, 0).history[0]["train_metric"] > 0


def test_a_loss_that_turns_nan_is_an_error():
    with pytest.raises(MibenchError, match=r"NaN.*trainer\.lr"):
        fit("trainer.lr=1e30")


def test_pretraining_sets_are_pooled_row_by_row():
    mapped = Joined([TRIALS.signals[:100], TRIALS.signals[100:]], [[2, 1, 0], [0, 1, 2]])
    task = pretraining_task([replace(TRIALS, signals=mapped), TRIALS], HANDS, seed=0)
    expected = np.concatenate([TRIALS.signals[:100, ::-1], TRIALS.signals[100:], TRIALS.signals])
    np.testing.assert_array_equal(task.train.inputs(), expected[task.train.rows])


def test_a_last_single_trial_joins_the_batch_before():
    assert [len(batch) for batch in plain_batches(np.arange(21), 10)] == [10, 11]


def test_balanced_batches_cover_every_trial_in_equal_shares():
    labels, domains = np.r_[[0] * 9, [1] * 3, 0, 0, 1], np.r_[[0] * 12, [TARGET] * 3]
    examples = Examples(np.empty(0), np.arange(15), labels, domains)
    batches = list(balanced_batches(examples, 8, np.random.default_rng(0)))
    assert (len(batches), set(np.concatenate(batches))) == (5, set(range(15)))
    for batch in batches:
        assert (
            np.unique(2 * domains[batch] + labels[batch], return_counts=True)[1].tolist() == [2] * 4
        )


def augmented(classes=HANDS, **settings):
    signals, labels = TRIALS.signals[:200], TRIALS.labels[:200]
    augmenter = Augmenter(Augment(**settings), Shape(3, 100, 2, 100, TRIALS.ch_names), classes)
    return signals, labels, *augmenter(signals, labels, np.random.default_rng(0))


def test_mirroring_swaps_sides_and_labels():
    signals, labels, mirrored, swapped = augmented(mirror=1)
    np.testing.assert_array_equal(mirrored, signals[:, ::-1])
    np.testing.assert_array_equal(swapped, 1 - labels)


@pytest.mark.parametrize(
    ("classes", "opposites"),
    [(["Right", "feet", "left"], [2, 1, 0]), (["right_hand", "feet"], None), (["1", "2"], None)],
)
def test_only_named_opposites_are_mirrored(classes, opposites):
    np.testing.assert_equal(mirrored_labels(classes), opposites)


def test_recombined_segments_come_from_the_same_class_and_time():
    signals, labels, mixed, _ = augmented(recombine=1, n_segments=4)
    donors = [np.flatnonzero(signals[:, 0, t] == mixed[0, 0, t])[0] for t in range(100)]
    assert (len(set(donors)), set(labels[donors])) == (4, {labels[0]})


def test_eegsyms_augmentation_changes_its_share_and_no_label():
    signals, labels, changed, same = augmented(eegsym=0.75)
    # One change in six permutes the single channel of a side, which does nothing.
    assert (signals != changed).any(axis=(1, 2)).mean() == pytest.approx(0.625, abs=0.08)
    np.testing.assert_array_equal(labels, same)


def test_eegsyms_three_changes():
    rng = np.random.default_rng(0)
    original = rng.standard_normal((8, 384))
    delayed, blanked, noisy, shuffled = (original.copy() for _ in range(4))
    augment.delay(delayed, False, rng)
    shift = int((delayed[0] == 0).sum())
    assert 1 <= shift <= 63 and np.array_equal(delayed[:, shift:], original[:, :-shift])
    augment.patch(blanked, False, rng)
    lengths = (blanked == 0).sum(axis=1)
    assert 1 <= np.count_nonzero(lengths) <= 6 and lengths.max() >= 76
    augment.patch(noisy, True, rng)
    assert not np.allclose(noisy, original) and np.allclose(noisy.std(1), original.std(1))
    augment.disturb_hemisphere(shuffled, [0, 1, 2], False, rng)
    assert sorted(shuffled[:3, 0]) == sorted(original[:3, 0])
    np.testing.assert_array_equal(shuffled[3:], original[3:])


@pytest.fixture
def batches_seen(monkeypatch):
    """Every batch that a network is given, each with whether it was training."""
    from mibench.models.base import Network

    seen = []

    def losses(network, batch, wanted, losses=Network.losses):
        seen.append((network.training, batch))
        return losses(network, batch, wanted)

    monkeypatch.setattr(Network, "losses", losses)
    return seen


def rows_of(batch):
    return [np.flatnonzero(TRIALS.signals[:, 1, 0] == x[1, 0].item()).item() for x in batch.inputs]


SMALL = "model=eegnet recipe=standard model.kernels=[8,4] trainer.max_epochs=2"


def test_each_epoch_trains_on_every_trial_in_a_new_order_and_validates_apart(batches_seen):
    task = task_of()
    fit(f"{SMALL} trainer.batch_size=6", task)
    assert [(training, len(batch.labels)) for training, batch in batches_seen] == 2 * [
        *[(True, 6), (True, 6), (True, 4)],
        (False, 4),
    ]
    rows = [row for _, batch in batches_seen for row in rows_of(batch)]
    assert sorted(rows[:16]) == sorted(rows[20:36]) == task.train.rows.tolist()
    assert rows[:16] != rows[20:36] and rows[16:20] == task.validation.rows.tolist()


def test_mirrored_trials_reach_the_network_with_their_labels_swapped(batches_seen):
    fit(f"{SMALL} augment.mirror=1")
    for training, batch in batches_seen:
        rows, channels = rows_of(batch), [2, 1, 0] if training else [0, 1, 2]
        np.testing.assert_array_equal(batch.inputs, TRIALS.signals[rows][:, channels])
        np.testing.assert_array_equal(batch.labels, TRIALS.labels[rows] ^ training)


def test_fine_tuning_sees_the_target_alone(batches_seen):
    stages = "trainer.max_epochs=1 trainer.batch_size=500 finetune.max_epochs=1"
    fit(f"model=eegnet {stages} finetune.enabled=true", task_of("multi_source"))
    trained = [set(TRIALS.subject[rows_of(batch)]) for training, batch in batches_seen if training]
    assert trained == [set("23456"), {"1"}]


def test_a_classical_model_is_fitted_on_the_training_trials_alone():
    from pyriemann.geometry.mean import mean_riemann

    task = task_of()
    model = fit("model=tangent_space", task).decoder.members[0].model
    expected = mean_riemann(np.array([np.cov(x, bias=True) for x in task.train.inputs()]))
    np.testing.assert_allclose(model.state["references"][0], expected, atol=1e-4)


def test_validation_scores_come_from_members_that_never_trained_on_those_trials():
    task = task_of()
    fitted = fit("model=tangent_space ensemble.folds=2", task)
    alone = fit("model=tangent_space", task).decoder.score_trials(task.validation.inputs())
    np.testing.assert_allclose(fitted.validation_probabilities, alone)


def test_pretraining_matches_classes_by_name():
    other = replace(TRIALS, classes=HANDS[::-1])
    task = pretraining_task([other], HANDS, seed=0)
    np.testing.assert_array_equal(task.train.labels, 1 - TRIALS.labels[task.train.rows])
