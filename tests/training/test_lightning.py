"""A network's own hooks, callbacks, loggers, precision and devices."""

import subprocess
import sys

import hooked
import numpy as np
import pandas as pd
import pytest
import torch
from fitting import column, fit, task_of
from sklearn.base import clone
from studies import ROOT, noise_trials, only_run, tiny

import mibench
from mibench.config import load_config
from mibench.errors import MibenchError
from mibench.models.build import build_model
from mibench.settings import Trainer
from mibench.training.checks import check_method, check_model
from mibench.training.extensions import is_extended
from mibench.training.fold import fit_decoder

ONE_FOLD = ["test_subjects=[1]", "folds=[0]"]
CALLBACKS = "lightning.pytorch.callbacks"
SIGNALS = noise_trials().signals[:8]


@pytest.fixture
def own(tmp_path):
    """The arguments that choose a class of hooked.py as the model."""

    def choose(name, rate=0.0):
        (tmp_path / "model").mkdir(exist_ok=True)
        (tmp_path / "model/own.yaml").write_text(f"_target_: hooked.{name}\nrate: {rate}\n")
        return ["--config-dir", tmp_path, "model=own"]

    return choose


def history_of(output_dir):
    return pd.read_csv(only_run(output_dir) / "folds/1_0/history.csv")


def with_model(name, overrides="", **settings):
    config = load_config(["recipe=standard", "trainer.max_epochs=3", *overrides.split()])
    return config.model_copy(update={"model": {"_target_": f"hooked.{name}", **settings}})


def test_own_optimizer_scheduler_validation_step_and_log(command, own, tmp_path):
    for rate in (0, 0.01):
        arguments = tiny(tmp_path / str(rate), *ONE_FOLD, "trainer.max_epochs=4")
        status, out, err = command(*own("OwnOptimizer", rate), *arguments)
        assert status == 0, err
    still, moving = history_of(tmp_path / "0"), history_of(tmp_path / "0.01")
    assert (still["val_loss"].nunique(), moving["val_loss"].nunique()) == (1, 4)
    assert moving["lr"].tolist() == [0.01, 0.005, 0.005, 0.0025]
    scores = pd.read_csv(only_run(tmp_path / "0") / "scores.csv")
    assert moving["val_trials"].tolist() == 4 * scores["n_validation"].tolist()
    said = " ".join((out + err).split())
    assert "test_step will not run" in said and "own configure_optimizers" in said


@pytest.mark.parametrize("name", ["ReturnsLoss", "ReturnsNothing", "StepsByHand", "StepsInAHelper"])
def test_every_style_of_training_step_trains_alike(name):
    ours, theirs = (fit_decoder(with_model(each), task_of(), 0) for each in ("Linear", name))
    for key in ("train_loss", "val_loss"):
        assert column(theirs, key) == pytest.approx(column(ours, key), rel=1e-5)


def test_a_search_over_the_rate_needs_a_network_that_uses_it():
    search = "search={trainer.lr:[0.1,0.2]}"
    with pytest.raises(MibenchError, match=r"trainer\.lr would change nothing"):
        check_method(with_model("OwnOptimizer", search), task_of(), False)
    check_method(with_model("TakesTheRate", search), task_of(), False)


def test_clipping_is_refused_for_a_step_that_is_seen_to_call_backward():
    clip = "trainer.gradient_clip_val=1"
    with pytest.raises(MibenchError, match="uses manual optimisation"):
        check_method(with_model("StepsInAHelper", clip), task_of(), False)
    check_method(with_model("ReturnsNothing", clip), task_of(), False)


@pytest.mark.parametrize("rule", ["fixed", "alphagrad", "adamt", "gradapprox"])
def test_a_loss_may_have_any_name(rule):
    method = with_model("WithDomainLoss", f"loss={rule} loss.beta3=2")
    check_method(method, task_of(), False)
    for row in fit_decoder(method, task_of(), 0).history:
        assert row["val_loss"] == pytest.approx(2 * row["val_classification"] + row["val_domain"])
        assert row["weight_domain"] > 0 and row["spread"] == 7


def test_a_loss_that_is_named_but_not_returned_is_refused():
    with pytest.raises(MibenchError, match='loss_names has "domain"'):
        check_method(with_model("LacksALoss"), task_of(), False)


@pytest.mark.parametrize("calls", [False, True])
def test_a_plain_modules_transform_gets_a_note_unless_it_is_called(calls):
    notes = check_method(with_model("PlainWithTransform", calls=calls), task_of(), False)
    assert len(notes) == (not calls)


@pytest.mark.parametrize("model", ["min2net", "tsmnet", "fbmsnet"])
def test_only_overridden_hooks_call_for_lightnings_whole_loop(model):
    shape = task_of().shape
    assert not is_extended(build_model(load_config([f"model={model}"]).model, shape), Trainer())
    assert not is_extended(hooked.Linear(3, 10, 2), Trainer())
    assert is_extended(hooked.OwnOptimizer(3, 10, 2), Trainer())


def test_the_bare_loop_takes_the_steps_that_lightning_takes():
    settings = "loss=alphagrad trainer.max_epochs=3 trainer.lr=0.1"
    bare, full = fit(settings), fit(f"{settings} trainer.gradient_clip_val=1e9")
    assert bare.history == full.history
    np.testing.assert_array_equal(*(each.decoder.score_trials(SIGNALS) for each in (bare, full)))


def test_a_plain_modules_hooks_get_a_note_and_its_own_weights_setting_is_its_own():
    method = with_model("Plain", weights=2.0)
    assert "without its configure_optimizers" in check_method(method, task_of(), False)[0]
    assert build_model(method.model, task_of().shape).base.gain == 2


def test_callbacks_logger_clipping_and_precision(command, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    callbacks = (
        f"[{{_target_:hooked.Watch}},{{_target_:{CALLBACKS}.ModelCheckpoint,monitor:val_accuracy}},"
        f"{{_target_:{CALLBACKS}.EarlyStopping,monitor:val_loss,patience:2,min_delta:1e9}}]"
    )
    settings = [f"trainer.callbacks={callbacks}", "trainer.logger=tensorboard"]
    settings += ["trainer.gradient_clip_val=0.01", "trainer.precision=bf16-mixed"]
    status, _, err = command(*tiny(tmp_path, *ONE_FOLD, "trainer.max_epochs=9", *settings))
    assert status == 0, err
    history = history_of(tmp_path)
    assert history["half"].tolist() == [1, 1, 1]
    np.testing.assert_allclose(history["gradient"], 0.01, rtol=1e-3)
    np.testing.assert_allclose(history["seen_accuracy"], history["val_accuracy"])
    logs = only_run(tmp_path) / "logs"
    (events,), (checkpoint,) = logs.rglob("events.*"), logs.rglob("*.ckpt")
    logged = EventAccumulator(str(events)).Reload().Scalars("val_loss")
    np.testing.assert_allclose([each.value for each in logged], history["val_loss"], rtol=1e-6)
    assert "final_layer.weight" in torch.load(checkpoint, weights_only=True)["state_dict"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model.latent_dim=abc", "model.latent_dim='abc' is not valid"),
        ("+model.latent=3", "no setting latent"),
        ("trainer.max_epochs=0", "untrained"),
        ("trainer.logger=wandering", "There is no logger wandering"),
        ("trainer.logger={_target_:hooked.Watch}", "is not a logger"),
        ("trainer.callbacks=[{patience:3}]", "names no class"),
        ("trainer.callbacks=[{_target_:hooked.Kill,fil:a}]", "cannot make hooked.Kill.*fil"),
        ("trainer.callbacks=[{_target_:builtins.dict}]", "is not a callback"),
        (
            f"trainer.callbacks=[{{_target_:{CALLBACKS}.StochasticWeightAveraging,swa_lrs:0.1}}]",
            "trainer.average_epochs",
        ),
    ],
)
def test_what_needs_no_data_is_refused_without_them(overrides, message):
    with pytest.raises(MibenchError, match=message):
        check_model(load_config(overrides.split()))


def test_the_classifier_takes_a_model_of_ones_own(own, tmp_path):
    class Local(hooked.Linear):
        pass

    own("Linear", 0.5)
    trials, found = noise_trials(2), []
    for model in (hooked.Linear, Local, "hooked.Linear", {"_target_": hooked.Linear}, "own"):
        overrides = ["trainer.max_epochs=1", "model.rate=1e-3"]
        given = mibench.Classifier(model, overrides, 100, trials.ch_names, config_dir=tmp_path)
        classifier = clone(given).fit(trials.signals, trials.labels)
        assert classifier.decoder_.members[0].model.rate == 1e-3
        found.append(classifier.predict_proba(SIGNALS))
    assert np.ptp(found, axis=0).max() == 0


def test_the_weights_path_is_known_without_pytorch():
    code = "import sys, mibench.training.weights; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
