"""TSMNet, and what training and prediction do for a network that adapts to each session."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from scipy.linalg import expm, fractional_matrix_power, logm
from studies import noise_trials, only_run

import mibench
from mibench.config import load_config
from mibench.csv_files import read_csv
from mibench.data.trials import session_numbers
from mibench.decoder import Decoder
from mibench.deploy.export import export_onnx
from mibench.errors import DivergedError, MibenchError
from mibench.layers import spd
from mibench.models.tsmnet import TSMNet
from mibench.protocols import make_protocol
from mibench.runs import study
from mibench.runs.store import StoredRun
from mibench.training.augment import Augmenter
from mibench.training.batches import SessionBatches
from mibench.training.fold import fit_decoder
from mibench.training.scoring import score_rows
from mibench.training.task import Task, pretraining_task

SMALL = """model=tsmnet model.n_temporal=2 model.kernel=5 preprocess.sfreq=100 preprocess.tmax=1
trainer.lr=1e-2"""
MARK = "adapted to unlabelled test data"


def positive(n_matrices, seed=0, size=4):
    signals = np.random.default_rng(seed).standard_normal((n_matrices, size, 12))
    signals *= np.arange(1, size + 1)[:, None]
    return torch.tensor(signals @ signals.swapaxes(1, 2))


def planted(n_subjects=3, n_trials=160):
    """Each class has one side's amplitude raised, and each session its own gain on each channel."""
    trials = noise_trials(n_subjects, n_trials)
    trials.signals[np.arange(len(trials)), 2 * trials.labels] *= 1.5
    gains = np.exp(np.random.default_rng(1).normal(0, 0.2, (2 * n_subjects, 3, 1)))
    trials.signals[:] *= gains[session_numbers(trials)]
    return trials


def loso(trials):
    split = make_protocol({"name": "loso"}).split(trials)[0]
    return Task.from_split(trials, split), split.test


def fit(task, overrides="trainer.max_epochs=5", **options):
    return fit_decoder(load_config(f"{SMALL} {overrides}".split()), task, 0, **options)


@pytest.fixture(scope="module")
def trials():
    return planted()


@pytest.fixture(scope="module")
def fitted(trials):
    return fit(loso(trials)[0])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (spd.log, logm),
        (spd.exp, expm),
        (lambda x: spd.power(x, -0.5), lambda x: fractional_matrix_power(x, -0.5)),
    ],
)
def test_matrix_functions_match_scipy_and_have_gradients_at_ties(ours, theirs):
    matrix = positive(1)[0] / 100
    np.testing.assert_allclose(ours(matrix), theirs(matrix.numpy()), atol=1e-9)
    for point in (matrix, torch.eye(4, dtype=torch.float64)):
        assert torch.autograd.gradcheck(lambda x: ours(x + x.T), point.clone().requires_grad_())


def test_rectifying_raises_only_the_small_eigenvalues():
    matrix = torch.diag(torch.tensor([0, 0, 1, 7], dtype=torch.float64)).requires_grad_()
    np.testing.assert_allclose(spd.rectify(matrix, 0.1).detach().diag(), [0.2, 0.2, 1, 7])
    assert torch.autograd.gradcheck(lambda x: spd.rectify(x + x.T, 0.1), matrix)


@torch.no_grad()
def test_each_session_gets_the_identity_as_its_mean_and_one_as_its_spread():
    matrices, sessions = torch.cat([positive(20), 50 * positive(12, 1)]), torch.arange(32) // 20
    tangents = spd.SessionNorm(4).eval()(matrices, sessions)
    for session in (0, 1):
        normalised = expm(tangents[sessions == session].numpy())
        np.testing.assert_allclose(mean_riemann(normalised), np.eye(4), atol=1e-5)
        distances = [distance_riemann(each, np.eye(4)) for each in normalised]
        assert np.mean(np.square(distances)) == pytest.approx(1, abs=1e-4)


def test_a_batch_moves_its_own_sessions_running_mean_along_the_geodesic():
    norm, (first, other, second) = spd.SessionNorm(4), positive(3)
    norm.momentum = 0.2
    norm(torch.stack([first, other]), torch.tensor([7, 3]))
    norm(second[None], torch.tensor([7]))
    expected = geodesic_riemann(first.numpy(), second.numpy(), 0.2)
    np.testing.assert_allclose(norm.running[7][0], expected, rtol=1e-8)
    variance = 0.2 * distance_riemann(second.numpy(), expected) ** 2
    assert float(norm.running[7][1]) == pytest.approx(variance)
    np.testing.assert_allclose(norm.running[3][0], other, rtol=1e-8)


def test_batches_hold_every_trial_once_and_ten_or_more_of_each_session():
    trials = noise_trials(6, 52)
    trials.signals[:] = session_numbers(trials)[:, None, None]
    task = loso(trials)[0]
    config = load_config(["model=tsmnet", "augment.recombine=1"])
    augmenter = Augmenter(config.augment, task.shape, task.classes)
    examples = replace(task.train, domains=task.train.sessions)
    batches = list(SessionBatches(examples, config.trainer, lambda x: x, augmenter, 0))
    seen = np.concatenate([batch.domains for batch in batches])
    assert sorted(seen) == sorted(examples.sessions)
    for inputs, labels, sessions in batches:
        assert (inputs == sessions[:, None, None]).all()  # recombined within sessions
        assert len(sessions.unique()) > 1
        for session in sessions.unique():
            own = labels[sessions == session]
            assert len(own) >= 10 and 0.4 <= own.float().mean() <= 0.6


def test_no_two_subjects_or_datasets_share_a_session():
    task = pretraining_task([noise_trials(2), noise_trials(3)], ["left_hand", "right_hand"], 0)
    counts = np.unique(task.train.join(task.validation).sessions, return_counts=True)[1]
    assert counts.tolist() == [20] * 10


def test_training_keeps_statistics_for_each_session_and_ends_at_the_last_momentum(trials, fitted):
    norm, train = fitted.decoder.members[0].model.top, loso(trials)[0].train
    pairs = set(zip(trials.subject[train.rows], trials.session[train.rows], strict=True))
    assert len(norm.running) == len(pairs) > 1
    assert norm.momentum == pytest.approx(0.2)


def test_decodes_a_distorted_session_where_the_stored_statistics_fail(trials, fitted):
    mixing = np.array([[30, 2, 0], [2, 10, 1], [0, 1, 4]], dtype=np.float32)
    signals, labels = mixing @ trials.signals[:80], trials.labels[:80]
    adapted = fitted.decoder.score_trials(signals)
    assert np.mean(adapted.argmax(1) == labels) > 0.9
    assert np.mean(fitted.decoder.score_online(signals).argmax(1) == labels) < 0.6


def test_a_prediction_depends_on_its_own_session_alone_and_not_on_the_order(trials, fitted):
    rows, sessions = np.random.default_rng(0).permutation(160), session_numbers(trials)
    found = score_rows(fitted.decoder, trials.signals, rows, None, sessions[rows])
    apart = [fitted.decoder.score_trials(each) for each in np.split(trials.signals[:160], 2)]
    np.testing.assert_allclose(found, np.concatenate(apart)[rows], atol=1e-5)
    pooled = fitted.decoder.score_trials(trials.signals[rows])
    assert np.abs(found - pooled).max() > 0.01


def test_the_validation_loss_is_that_of_whole_sessions(trials, fitted):
    validation = loso(trials)[0].validation
    sessions = np.split(validation.inputs(), len(validation) // 80)
    expected = np.concatenate([fitted.decoder.score_trials(each) for each in sessions])
    np.testing.assert_allclose(fitted.validation_probabilities, expected, atol=1e-6)
    loss = -np.log(expected[np.arange(len(validation)), validation.labels]).mean()
    assert min(row["val_loss"] for row in fitted.history) == pytest.approx(loss, rel=1e-4)


def test_a_few_trials_are_scored_by_the_training_trials_statistics(trials, fitted, tmp_path):
    fitted.decoder.save(tmp_path / "decoder")
    decoder, signals = Decoder.load(tmp_path / "decoder"), loso(trials)[0].train.inputs()
    as_one_session = decoder.score_trials(signals)
    np.testing.assert_allclose(decoder.score_trials(signals[:7]), as_one_session[:7], atol=1e-5)
    assert np.abs(decoder.score_trials(signals[:8]) - as_one_session[:8]).max() > 1e-3
    assert "does not adapt" in decoder.stream(100).notes[-1]


def test_earlier_trials_can_stand_for_the_session(trials, fitted):
    decoder, signals = fitted.decoder, trials.signals[:20]
    alone = decoder.predict_proba(signals[19:], 100, reference=signals[:19])
    np.testing.assert_allclose(alone, decoder.predict_proba(signals, 100)[19:], atol=1e-6)


def test_divergence_is_reported_as_such(trials):
    with pytest.raises(DivergedError):
        fit(loso(trials)[0], "trainer.lr=1e30")


def test_export_is_refused(fitted, tmp_path):
    with pytest.raises(MibenchError, match="adapts to the trials"):
        export_onnx(fitted.decoder, tmp_path / "model.onnx")


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_learns_from_rank_deficient_trials_at_any_scale(scale):
    trials = planted(n_trials=80)
    trials.signals[:] = scale * (trials.signals - trials.signals.mean(1, keepdims=True))
    task, test = loso(trials)
    decoder = fit(task, "trainer.max_epochs=10 trainer.batch_size=20").decoder
    found = score_rows(decoder, trials.signals, test, None, session_numbers(trials)[test])
    assert np.mean(found.argmax(1) == trials.labels[test]) > 0.9


def test_an_interrupted_fold_goes_on_from_its_running_statistics(
    trials, fitted, tmp_path, monkeypatch
):
    task, begin, begun = loso(trials)[0], TSMNet.on_train_epoch_start, []

    def interrupting(network):
        begun.append(network.current_epoch)
        if begun == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        begin(network)

    monkeypatch.setattr(TSMNet, "on_train_epoch_start", interrupting)
    overrides = "trainer.max_epochs=5 trainer.checkpoint_minutes=0"
    with pytest.raises(KeyboardInterrupt):
        fit(task, overrides, workspace=tmp_path)
    assert fit(task, overrides, workspace=tmp_path).history == fitted.history
    assert begun == [0, 1, 2, 3, 3, 4]


def run(trials, folder, monkeypatch, overrides):
    monkeypatch.setattr(study, "load_config_trials", lambda config: trials)
    fixed = "test_subjects=[1] folds=[0] trainer.max_epochs=1 tracking.enabled=false"
    mibench.run(*f"{overrides} {fixed}".split(), f"output_dir={folder}")


def test_a_member_marks_the_run_and_tests_each_session_apart(trials, tmp_path, monkeypatch):
    member = "ensemble.also=[{_target_:mibench.models.tsmnet.TSMNet}]"
    run(trials, tmp_path, monkeypatch, f"model=csp protocol=loso {member}")
    folder = only_run(tmp_path)
    assert MARK in StoredRun(folder).marks
    decoder = Decoder.load(folder / "folds/1_0")
    expected = [decoder.score_trials(each) for each in np.split(trials.signals[:160], 2)]
    stored = read_csv(folder / "predictions.csv")[["p_left_hand", "p_right_hand"]]
    np.testing.assert_allclose(stored, np.concatenate(expected), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Earlier runs are superseded")
def test_other_sessions_are_another_fold_and_short_ones_get_a_note(tmp_path, monkeypatch):
    trials = noise_trials(3, identity="two sessions")
    split_up = replace(trials, session=(trials.trial // 7).astype(str), identity="six sessions")
    for each in (trials, split_up):
        run(each, tmp_path, monkeypatch, f"{SMALL} protocol=loso")
    records = [file.read_text("utf-8") for file in tmp_path.glob("runs/*/folds/1_0/fold.json")]
    assert sorted("fewer than 8 test trials" in each for each in records) == [False, True]
