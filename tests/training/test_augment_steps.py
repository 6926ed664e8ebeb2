"""A user's own augmentation, and braindecode's transforms."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from fitting import TRIALS, fit, task_of
from studies import tiny

from mibench.errors import MibenchError
from mibench.settings import Augment, Method, target_for
from mibench.training._augment_steps import check_augment_steps
from mibench.training.augment import Augmenter

TASK = task_of()


needs_braindecode = pytest.mark.skipif(
    not find_spec("braindecode"), reason="the braindecode extra is not installed"
)


def step(target, **arguments):
    """The config of a function, or of the transform of braindecode that has this name."""
    named = f"braindecode.augmentation.{target}" if isinstance(target, str) else target_for(target)
    return {"_target_": named, **arguments}


def augmented(*steps, seed=0, **settings):
    augmenter = Augmenter(Augment(steps=steps, **settings), TASK.shape, TASK.classes)
    return augmenter(TRIALS.signals[:32], TRIALS.labels[:32], np.random.default_rng(seed))


def check(*steps):
    check_augment_steps(Method(model={}, augment=Augment(steps=steps)), n_classes=2)


def silence(signals, labels, rng, ch_names, channel):
    signals[:, ch_names.index(channel)] = 0
    return signals, labels


class Reverse:
    def __init__(self, sfreq, gain):
        self.factor = sfreq * gain

    def __call__(self, signals, labels, rng):
        return (signals * self.factor)[..., ::-1], 1 - labels


def test_steps_run_in_order_on_a_copy_with_the_facts_that_they_name():
    before = TRIALS.signals.copy()
    signals, labels = augmented(step(silence, channel="Cz"), step(Reverse, gain=0.02))
    np.testing.assert_array_equal(signals, 2 * before[:32, :, ::-1] * [[1], [0], [1]])
    np.testing.assert_array_equal(labels, 1 - TRIALS.labels[:32])
    np.testing.assert_array_equal(TRIALS.signals, before)


@pytest.mark.parametrize("model", ["csp", "eegnet trainer.max_epochs=1"])
def test_a_step_gets_the_training_trials_and_no_others(model, monkeypatch):
    seen = []

    def spy(signals, labels, rng):
        seen.extend(signals[:, 0, 0].tolist())
        return signals[..., ::-1], labels

    monkeypatch.setitem(globals(), "spy", spy)
    fit(f"model={model} augment.steps=[{{_target_:{__name__}.spy}}]")
    assert set(seen) == set(TASK.train.inputs()[:, 0, 0].tolist())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y, rng: x, "did not return two NumPy arrays"),
        (lambda x, y, rng: (x[..., 1:], y), "Keep the number of trials, channels and samples"),
        (lambda x, y, rng: (x[1:], y[1:]), "Keep the number of trials"),
        (lambda x, y, rng: (x + rng.random(x.shape), y), "returned float64 signals"),
        (lambda x, y, rng: (x * np.nan, y), "NaN"),
        (lambda x, y, rng: (x, y + 1), "the label 2"),
        (lambda x, y, rng: (x, y / 2), "one integer label"),
        (lambda x, y: (x, y), r"cannot be called with \(signals, labels, rng\)"),
        (lambda x, y, rng, size: (x, y), "missing a required argument: 'size'"),
        (lambda x, y, rng: x.nothing, "AttributeError"),
    ],
)
@pytest.mark.parametrize("run", [check, augmented])
def test_a_wrong_step_is_refused_on_noise_and_on_trials(run, change, message):
    with pytest.raises(MibenchError, match=message):
        run(step(change))


def test_a_step_must_draw_from_rng():
    with pytest.raises(MibenchError, match="Draw all random numbers from `rng`"):
        check(step(lambda x, y, rng: (np.random.default_rng().permutation(x), y)))


def test_what_depends_on_the_real_channels_is_left_to_them():
    check(step(silence, channel="Fz"))
    with pytest.raises(MibenchError, match="'Fz' is not in list"):
        augmented(step(silence, channel="Fz"))


@needs_braindecode
@pytest.mark.parametrize(
    "config",
    [
        step("GaussianNoise", probability=0.5),
        step("FrequencyShift", probability=0.5),
        step("ChannelsSymmetry", probability=0.5),
        step("Compose", transforms=[step("FTSurrogate", probability=0.5)]),
    ],
)
def test_braindecodes_transforms_are_seeded_by_rng(config):
    check(config)
    first, again, other = (augmented(config, seed=seed)[0] for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@needs_braindecode
def test_braindecodes_sign_flip_flips_signs():
    signals, _ = augmented(step("SignFlip", probability=1))
    np.testing.assert_array_equal(signals, -TRIALS.signals[:32])


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (step("Mixup", alpha=0.2), "Mixed labels"),
        (step("GaussianNoise", probability=1, random_state=1), "Leave out random_state"),
        (step("FrequencyShift", probability=1, sfreq=250), "gets sfreq from the data"),
        (step("SignFlip"), "probability"),
        ({"probability": 1}, "names no function"),
        ({"_target_": "rescale"}, "Cannot import rescale"),
    ],
)
def test_a_wrong_entry_is_refused_without_data(config, message):
    if "braindecode" in str(config):
        pytest.importorskip("braindecode")
    with pytest.raises(MibenchError, match=message):
        check(config)


def test_a_classical_model_with_a_function_needs_no_pytorch(tmp_path):
    (tmp_path / "flipping.py").write_text("def flip(x, y, rng):\n    return -x, y\n")
    study = tiny(tmp_path / "out", "model=csp", "augment.steps=[{_target_:flipping.flip}]")
    script = (
        "import sys; from mibench.cli import main\n"
        f"assert main({['--config-dir', str(tmp_path), *study]}) == 0\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
