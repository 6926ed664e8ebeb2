"""What can be refused of a method before any data are read."""

import tempfile
from pathlib import Path
from typing import Any

from mibench._identity.choices import variants
from mibench.errors import MibenchError
from mibench.models.build import given_weights, is_classical, model_class_of, model_settings
from mibench.models.construction import checked_settings
from mibench.settings import Method, Trainer
from mibench.training.search import check_search
from mibench.training.weights import RELEASED, local_weights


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
    else:
        from mibench.models.eegsym import EEGSym

        if not issubclass(model_class_of(config), EEGSym):
            raise MibenchError(
                "Only EEGSym has released weights. Use model=eegsym, or give model.weights the "
                "folder of a decoder of this model."
            )


def _check_extensions(settings: Trainer) -> None:
    from mibench.training.extensions import make_callbacks, make_logger

    make_callbacks(settings)
    if settings.logger is not None:
        with tempfile.TemporaryDirectory() as folder:
            make_logger(settings, Path(folder))
