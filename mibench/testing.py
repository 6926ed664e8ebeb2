"""Checks that a model keeps the contract on which mibench's results depend."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.models.build import Shape, build_model
from mibench.models.classical import Classical
from mibench.models.construction import TARGET
from mibench.settings import Method, target_for
from mibench.training.checks import check_method
from mibench.training.environment import fold_environment
from mibench.training.fold import fit_decoder
from mibench.training.scoring import depends_on_other_trials
from mibench.training.task import Examples, Task

__all__ = ["check_model"]

_SHAPES = [
    Shape(3, 200, 2, 100.0, ["C3", "Cz", "C4"], n_sources=2),
    Shape(8, 321, 3, 128.0, ["F3", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4"], n_sources=2),
]


def check_model(
    cls_or_config: type | str | dict[str, Any], /, shape: Shape | None = None, **settings: Any
) -> None:
    """Build, train, save and load a model on noise, and raise an error if it breaks a rule.

    Parameters
    ----------
    cls_or_config : type, str or dict
        A `Network`, an `nn.Module` or a scikit-learn classifier: its class, its import path, or a
        config with `_target_`.
    shape : mibench.models.build.Shape, optional
        The one shape of data to try. By default, two with 3 and 8 channels are tried.
    **settings
        The model's settings, as under `model` in a config.

    Raises
    ------
    MibenchError
        For the first rule that the model breaks.
    """
    given = target_for(cls_or_config) if isinstance(cls_or_config, type) else cls_or_config
    config = {"_target_": given} if isinstance(given, str) else given
    if not (isinstance(config, dict) and "_target_" in config):
        raise MibenchError(
            f"check_model cannot check this {type(given).__name__}. Give the model's class, and "
            "its settings as keywords, or a dictionary with _target_."
        )
    config, shapes = config | settings, [shape] if shape else _SHAPES
    shapes = [replace(each, n_train_subjects=each.n_sources + 1) for each in shapes]
    for each in shapes:
        _check_outputs(config, each)
    with fold_environment(1):
        _check_training(config, shapes[0])


@contextmanager
def _rule(config: dict[str, Any], rule: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reason = str(error) if isinstance(error, MibenchError) else f"It fails with {error!r}."
        name = config["_target_"].rpartition(".")[2]
        raise MibenchError(f"{name} must {rule}. {reason}") from error


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise MibenchError(otherwise)


def _noise(n_trials: int, shape: Shape, seed: int) -> np.ndarray:
    size = n_trials, shape.n_chans, shape.n_times
    return np.random.default_rng(seed).standard_normal(size, np.float32)


def _check_outputs(config: dict[str, Any], shape: Shape) -> None:
    """The rules that need no training of a network."""
    data = f"{shape.n_chans} channels, {shape.n_times} samples and {shape.n_classes} classes"
    with _rule(config, f"be built for {data}"):
        model = build_model(config, shape)
    signals = _noise(2, shape, 0)
    if isinstance(model, Classical):
        with _rule(config, f"be fitted to trials of {data}"), fold_environment(1):
            many = _noise(6 * shape.n_classes, shape, 1)
            labelled = model.transform(many), np.arange(len(many)) % shape.n_classes
            model.fit(labelled, labelled)
    with _rule(config, f"give a finite output for each trial and class, here of {data}"):
        for count in (2, 1):
            found, expected = model.predict_proba(signals[:count]), (count, shape.n_classes)
            _require(
                found.shape == expected, f"Its output has shape {found.shape}, not {expected}."
            )
            is_whole = np.allclose(found.sum(axis=1), 1, rtol=1e-7, atol=0)
            _require(is_whole, "Its probabilities are NaN, or do not sum to 1.")
    with _rule(config, "leave its input unchanged"):
        _require(np.array_equal(signals, _noise(2, shape, 0)), "Work on a copy of the signals.")
    if not isinstance(model, Classical):
        with _rule(config, "return a finite number with a gradient for each of its loss_names"):
            _check_losses(model.train(), signals)


def _check_losses(network: Any, signals: np.ndarray) -> None:
    import torch

    from mibench.models.base import Batch
    from mibench.training.batches import counts_subjects
    from mibench.training.fit import check_losses

    labels, domains = torch.tensor([[0, 1], [0, 0] if counts_subjects(network) else [TARGET] * 2])
    batch = Batch(torch.tensor(network.transform(signals)), labels, domains)
    if network.trains_on_unlabelled:
        batch = batch.with_unlabelled(2 * batch.inputs.flip(-1))
    returned = network.losses(batch, network.loss_names)
    notes = check_losses(network, returned, network.loss_names)
    _require(not notes, " ".join(notes))
    for name, loss in returned[1].items():
        _require(loss.isfinite(), f'"{name}" is {loss.item()}.')
        _require(
            loss.requires_grad or not loss.item(), f'"{name}" has no gradient. Do not detach it.'
        )


def _task(shape: Shape) -> Task:
    """Noise from the tested subject and from each other one, with all classes in each."""
    each = 8 * shape.n_classes
    domains = np.repeat([TARGET, *range(shape.n_sources)], each)
    rows = np.arange(len(domains))
    trials = Examples(_noise(len(rows), shape, 1), rows, rows % shape.n_classes, domains)
    held_out = rows % each < 2 * shape.n_classes
    classes = [f"class {number}" for number in range(shape.n_classes)]
    sources = [str(number) for number in range(shape.n_sources)]
    train, validation = trials.take(~held_out), trials.take(held_out)
    return Task(train, validation, shape, classes, sources, unlabelled=validation)


def _check_training(config: dict[str, Any], shape: Shape) -> None:
    trainer = {"max_epochs": 1, "batch_size": 16, "accelerator": "cpu"}
    preprocess = {"sfreq": shape.sfreq, "band": None, "edges": shape.edges}
    method = Method.parse({"model": config, "trainer": trainer, "preprocess": preprocess})
    task, signals = _task(shape), _noise(24, shape, 2)
    with _rule(config, "train"):
        check_method(method, task, False)
        decoder, again = (fit_decoder(method, task, 0).decoder for _ in range(2))
    with _rule(config, "give the same results under the same seed"):
        scores = decoder.score_trials(signals)
        _require(
            np.array_equal(scores, again.score_trials(signals)),
            "Draw from the global generators of PyTorch or NumPy, which mibench seeds, and draw "
            "nothing when it predicts.",
        )
    model = decoder.members[0].model
    with _rule(config, "predict the same after it is saved and loaded"):
        loaded = build_model(config, shape)
        loaded.load_arrays(model.arrays())
        _require(
            np.array_equal(model.predict_proba(signals), loaded.predict_proba(signals)),
            "Some of its state is not saved. In a network, keep it in parameters or buffers.",
        )
        with tempfile.TemporaryDirectory() as folder:
            decoder.save(Path(folder, "decoder"))
            Decoder.load(Path(folder, "decoder"))
    with _rule(config, "classify each trial independently of the others"):
        rows = np.arange(len(signals))
        _require(
            decoder.adapts or not depends_on_other_trials([model], signals, rows, scores),
            "A trial's output changes with the other trials, so its runs would be marked. If a "
            "network is meant to do this, declare adapts_to_sessions = True.",
        )
