"""What can be refused of a method before any data are read."""

import inspect
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mibench._identity.model_spec import specs_of
from mibench._identity.used import variants
from mibench.data._chain import check_steps
from mibench.data.trials import sorted_by_class
from mibench.decoder import mirror_image
from mibench.errors import MibenchError, did_you_mean
from mibench.models.build import (
    build_model,
    check_classical,
    given_weights,
    is_classical,
    is_estimator,
    model_class_of,
    model_settings,
    weight_settings,
)
from mibench.models.classical import Classical
from mibench.models.construction import TARGET, Shape, checked_settings
from mibench.settings import BETAS, Method, Trainer
from mibench.training._augment_steps import check_augment_steps
from mibench.training._plan import check_validation
from mibench.training.augment import Augmenter
from mibench.training.environment import seeded
from mibench.training.search import check_search, refuse_unused, unused_keys
from mibench.training.task import Examples, Task
from mibench.training.transforms import check_transform
from mibench.training.weights import RELEASED, has_released_weights, local_weights

if TYPE_CHECKING:
    from mibench.models.base import Network

_AFTER_PRETRAINING = [
    f"finetune.{each}" for each in ("lr", "batch_size", "head_epochs", "max_epochs")
]


def check_model(method: Method) -> None:
    """Refuse unknown or ill-typed settings of the models, the search, callbacks and logger."""
    check_search(method)
    check_steps(method.preprocess)
    for variant in variants(method):
        configs = [variant.model, *variant.ensemble.also]
        for config in configs:
            if not is_estimator(model_class_of(config)):  # whose settings may be `_target_`s
                checked_settings(model_class_of(config), model_settings(config))
            _check_training(config, variant)
            _check_signatures(model_class_of(config))
        check_augment_steps(variant)
        if not all(map(is_classical, configs)):
            _check_extensions(variant.trainer)


def _check_signatures(model_class: type) -> None:
    """The methods that mibench calls must take what it gives them."""
    if isinstance(names := getattr(model_class, "loss_names", ()), str):
        raise MibenchError(
            f"{model_class.__name__}.loss_names must be a tuple. Write ({names!r},), with a comma."
        )
    expected = {"forward": ["x"]}
    if hasattr(model_class, "loss_names"):  # a plain module's `losses` is its own affair
        expected["losses"] = ["batch", "wanted"]
    for name, arguments in expected.items():
        if inspect.isfunction(method := inspect.getattr_static(model_class, name, None)):
            try:
                inspect.signature(method).bind("self", *arguments)
            except TypeError:
                raise MibenchError(
                    f"{model_class.__name__}.{name} has the wrong arguments. Define it as "
                    f"`def {name}(self, {', '.join(arguments)})`."
                ) from None


def check_on_noise(method: Method, shape: Shape, is_certain: bool) -> None:
    """Refuse what a model shows when it is built for `shape` and given noise.

    Unless the data are certain to have that shape, only the names of the losses are checked.
    """
    _check_loss_names(method, shape)
    if not is_certain or weight_settings(method):  # which might have to be downloaded
        return
    signals = np.random.default_rng(0).normal(0, 10, (8, shape.n_chans, shape.n_times))
    rows, classes = np.arange(8), [str(label) for label in range(shape.n_classes)]
    noise = Examples(signals.astype(np.float32), rows, rows % shape.n_classes, np.full(8, TARGET))
    for variant in variants(method):
        for config in (variant.model, *variant.ensemble.also):
            if not is_classical(config):
                _check_member(variant, config, Task(noise, noise, shape, classes, []), False)


def _check_loss_names(method: Method, shape: Shape) -> None:
    for variant in variants(method):
        networks = [spec for spec in specs_of(variant, shape=shape) if spec.network]
        known = list(dict.fromkeys(name for spec in networks for name in spec.losses))
        unknown = [name for name in variant.loss.weights if name not in (*known, *BETAS)]
        if networks and unknown:
            raise MibenchError(
                f"loss.weights.{unknown[0]} names no loss of the model, whose loss_names are "
                f"{', '.join(known)}.{did_you_mean(unknown[0], known)} Correct the name, or add it "
                "to the model's loss_names."
            )


def _check_training(config: dict[str, Any], method: Method) -> None:
    weights = given_weights(config)
    if is_classical(config):
        if method.loss.rule != "fixed":
            raise MibenchError("A classical model has no losses to weight. Use loss=fixed.")
        if weights is not None:
            raise MibenchError(
                "A classical model is always fitted from scratch. Leave out model.weights."
            )
        check_classical(config)
    elif weights is None:
        if not method.trainer.max_epochs:
            raise MibenchError(
                "trainer.max_epochs=0 would score an untrained network. Raise it, or give "
                "model.weights."
            )
    elif weights != RELEASED:
        local_weights(weights)
    elif not has_released_weights(model_class_of(config)):
        raise MibenchError(
            f"{model_class_of(config).__name__} has no released weights. Choose a model that has "
            "them, such as model=eegsym, or give model.weights the folder of a decoder of this "
            "model."
        )


def _check_extensions(settings: Trainer) -> None:
    from mibench.training.extensions import make_callbacks, make_logger

    make_callbacks(settings)
    if settings.logger is not None:
        with tempfile.TemporaryDirectory() as folder:
            make_logger(settings, Path(folder))


def check_method(method: Method, task: Task, pretrained: bool) -> list[str]:
    """Refuse, before any training, a method that cannot run on `task`. Returns notes."""
    check_model(method)
    _check_loss_names(method, task.shape)
    check_validation(method, task)
    if pretrained and (early := [k for k in method.search or {} if k not in _AFTER_PRETRAINING]):
        raise MibenchError(
            f"protocol=transfer pre-trains one network for all folds, so search cannot choose "
            f"{early[0]}. Sweep over it with -m, or search {', '.join(_AFTER_PRETRAINING)}."
        )
    notes = []
    for variant in variants(method):
        if variant.predict.mirror:
            mirror_image(task.shape.ch_names, task.classes)
        notes += Augmenter(variant.augment, task.shape, task.classes).notes
        for config in (variant.model, *variant.ensemble.also):
            notes += _check_member(variant, config, task, pretrained)
        if variant.finetune.enabled and not (pretrained or task.shape.n_sources):
            raise MibenchError(
                "finetune.enabled needs a first stage on other subjects. Use "
                "protocol=multi_source, transfer, or calibration with protocol.others=true."
            )
        if not variant.trainer.shuffle and sorted_by_class(task.train.labels):
            notes.append("The trials are stored sorted by class, so the batches are shuffled.")
    _check_optimizers(method, task)
    return list(dict.fromkeys(notes))


def _check_optimizers(method: Method, task: Task) -> None:
    """Refuse a search over the optimizer's settings if no network uses that optimizer."""
    configs = [method.model, *method.ensemble.also]
    if not method.search or all(map(is_classical, configs)):
        return
    from mibench.training.fit import observe

    specs = specs_of(method)
    for number, spec in enumerate(specs):
        if spec.network:
            each = ((v, [v.model, *v.ensemble.also][number]) for v in variants(method))
            own = all(observe(*pair, task).own_optimizer for pair in each)
            specs[number] = replace(spec, own_optimizer=own)
    refuse_unused(unused_keys(method, specs))


def _check_member(
    method: Method, config: dict[str, Any], task: Task, pretrained: bool
) -> list[str]:
    model = build_model(config, task.shape)
    notes = check_transform(model, task.train.take(slice(1)).inputs())
    if not isinstance(model, Classical):
        from mibench.training.fit import NetworkTrainer

        _check_logits(model, task)
        return notes + NetworkTrainer(model, method, config, task).check()
    if pretrained:
        raise MibenchError(
            "A classical model cannot be pre-trained. Use a protocol other than transfer."
        )
    train = task.train
    return notes + model.check(train.store, train.rows, train.labels, method.loss.class_weights)


def _check_logits(network: "Network", task: Task) -> None:
    if network.adapts_to_sessions:  # it needs statistics that only training gives it
        return
    name, few = type(network).__name__, task.train.take(slice(2))
    expected = (len(few), task.shape.n_classes)
    try:
        with seeded(0):
            found = network.predict_proba(few.inputs()).shape
    except Exception:  # it may need `calibrate` or training's set-up, and a fold reports any fault
        return
    if found != expected:
        raise MibenchError(
            f"{name} must give logits of shape {expected} for {len(few)} trials, but gave {found}. "
            "Build its last layer from the argument n_classes."
        )
