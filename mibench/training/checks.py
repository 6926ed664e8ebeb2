"""What can be refused of a method before any data are read."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from mibench._identity.model_spec import specs_of
from mibench._identity.used import variants
from mibench.data.trials import sorted_by_class
from mibench.errors import MibenchError
from mibench.models.build import (
    build_model,
    given_weights,
    is_classical,
    model_class_of,
    model_settings,
)
from mibench.models.classical import Classical
from mibench.models.construction import checked_settings
from mibench.settings import Method, Trainer
from mibench.training._plan import check_validation
from mibench.training.augment import Augmenter
from mibench.training.search import check_search, refuse_unused, unused_keys
from mibench.training.task import Task
from mibench.training.transforms import check_transform
from mibench.training.weights import RELEASED, has_released_weights, local_weights

_AFTER_PRETRAINING = [
    f"finetune.{each}" for each in ("lr", "batch_size", "head_epochs", "max_epochs")
]


def check_model(method: Method) -> None:
    """Refuse unknown or ill-typed settings of the models, the search, callbacks and logger."""
    check_search(method)
    for variant in variants(method):
        configs = [variant.model, *variant.ensemble.also]
        for config in configs:
            checked_settings(model_class_of(config), model_settings(config))
            _check_training(config, variant)
        if not all(map(is_classical, configs)):
            _check_extensions(variant.trainer)


def _check_training(config: dict[str, Any], method: Method) -> None:
    weights = given_weights(config)
    if is_classical(config):
        if method.loss.rule != "fixed":
            raise MibenchError("A classical model has no losses to weight. Use loss=fixed.")
        if weights is not None:
            raise MibenchError("A classical model is always fitted anew. Leave out model.weights.")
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
            f"{model_class_of(config).__name__} has no released weights. Choose a model that has, "
            "such as model=eegsym, or give model.weights the folder of a decoder of this model."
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
    check_validation(method, task)
    if pretrained and (early := [k for k in method.search or {} if k not in _AFTER_PRETRAINING]):
        raise MibenchError(
            f"protocol=transfer pre-trains one network for all folds, so search cannot choose "
            f"{early[0]}. Sweep over it with -m, or search {', '.join(_AFTER_PRETRAINING)}."
        )
    notes = []
    for variant in variants(method):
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

        return notes + NetworkTrainer(model, method, config, task).check()
    if pretrained:
        raise MibenchError(
            "A classical model cannot be pre-trained. Use a protocol other than transfer."
        )
    return notes
