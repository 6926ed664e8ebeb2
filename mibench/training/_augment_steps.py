"""The steps of `augment.steps`: building them, and checking what they return."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mibench.data.channels import NAMED_SETS
from mibench.errors import MibenchError
from mibench.settings import Method, instantiate, locate

Pair = tuple[np.ndarray, np.ndarray]  # signals (n_trials, n_chans, n_times), labels (n_trials,)
Step = Callable[[np.ndarray, np.ndarray, np.random.Generator], Pair]

_KEY = "augment.steps"
# What a step may raise only because made-up trials lack the real ones' channels or length.
_MAY_DEPEND_ON_DATA = (ValueError, LookupError, RuntimeError, AssertionError)


def make_step(config: dict[str, Any], sfreq: float, ch_names: list[str]) -> tuple[str, Step]:
    """An entry of `augment.steps` as its name in errors, and a function of the common form."""
    if not isinstance(config.get("_target_"), str):
        raise MibenchError(f"{_KEY} names no function in {config}. Add _target_:module.function.")
    name, step = f"{_KEY}: {config['_target_']}", locate(config["_target_"])
    # braindecode's transforms say `ordered_ch_names`.
    facts = {"sfreq": sfreq, "ch_names": list(ch_names), "ordered_ch_names": list(ch_names)}
    for key in facts.keys() & config.keys():
        raise MibenchError(f"{name} gets {key} from the data. Leave it out.")
    if isinstance(step, type):
        step, arguments = instantiate(config | _named_by(step, facts), _KEY), {}
    else:  # its arguments may have a `_target_` of their own
        arguments = instantiate(config | {"_target_": "builtins.dict"}, _KEY)
    braindecode = sys.modules.get("braindecode.augmentation")
    if braindecode and isinstance(step, braindecode.Transform):
        if config.get("random_state") is not None:
            raise MibenchError(f"{name} is seeded by the run's seed. Leave out random_state.")
        return name, partial(_run_transform, step)
    arguments |= _named_by(step, facts)
    try:
        inspect.signature(step).bind("signals", "labels", "rng", **arguments)
    except (TypeError, ValueError) as error:
        raise MibenchError(
            f"{name} cannot be called with (signals, labels, rng) and its settings ({error}). "
            "Correct its signature or its settings."
        ) from None
    return name, partial(step, **arguments)


def _named_by(function: Any, facts: dict[str, Any]) -> dict[str, Any]:
    try:
        return {key: facts[key] for key in inspect.signature(function).parameters if key in facts}
    except (TypeError, ValueError):  # it has no signature
        return {}


def _run_transform(
    transform: Any, signals: np.ndarray, labels: np.ndarray, rng: np.random.Generator
) -> Any:
    """Run one of braindecode's. It is seeded for each batch, so a resumed fold draws the same."""
    import torch

    _seed(transform, rng)
    changed, targets = transform(torch.from_numpy(signals), torch.from_numpy(labels))
    return changed.numpy(), targets if isinstance(targets, tuple) else targets.numpy()


def _seed(transform: Any, rng: np.random.Generator) -> None:
    transform.rng = np.random.RandomState(rng.integers(2**32))
    for inner in getattr(transform, "transforms", ()):
        _seed(inner, rng)


def apply_step(
    name: str,
    step: Step,
    signals: np.ndarray,
    labels: np.ndarray,
    rng: np.random.Generator,
    n_classes: int | None,
) -> Pair:
    """What `step` returns, checked. It may change `signals` and `labels` in place."""
    try:
        result = step(signals, labels, rng)
    except Exception as error:
        reason = " ".join(str(error).split())
        raise MibenchError(
            f"{name} failed on signals of shape {signals.shape} ({type(error).__name__}: "
            f"{reason}). Correct the step or its settings."
        ) from error
    if fault := _fault_in(result, signals, n_classes):
        raise MibenchError(f"{name} {fault}.")
    # PyTorch takes no reversed view, and the next step may write.
    return np.require(result[0], requirements=["C", "W"]), result[1].astype(labels.dtype)


def _fault_in(result: Any, given: np.ndarray, n_classes: int | None) -> str | None:
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], np.ndarray)):
        return "did not return two NumPy arrays. End it with `return signals, labels`"
    signals, labels = result
    if signals.shape != given.shape:
        return (
            f"turned signals of shape {given.shape} into {signals.shape}. Keep the number of "
            "trials, channels and samples"
        )
    if signals.dtype != given.dtype:
        return f"returned {signals.dtype} signals. Convert them with .astype(np.{given.dtype})"
    if not np.isfinite(signals).all():
        return "returned NaN or infinite signals. Look for a division by zero or an invalid root"
    is_array = isinstance(labels, np.ndarray)
    if not (is_array and labels.shape == (len(given),) and labels.dtype.kind in "iu"):
        return (
            "did not return an array with one integer label for each trial. Mixed labels, such as "
            "Mixup's, are not supported: use a step that gives each trial one class"
        )
    if len(wrong := labels[(labels < 0) | (labels >= (n_classes or np.inf))]):
        return f"returned the label {wrong[0]}, which is not a class. Count the classes from 0"
    return None


def check_augment_steps(method: Method, n_classes: int | None = None) -> None:
    """Refuse a step that fails on noise. This needs no data; training checks each real batch."""
    window = method.preprocess
    names = window.channels
    ch_names = names if isinstance(names, list) else NAMED_SETS.get(names or "", ["C3", "Cz", "C4"])
    seconds = 4.0 if window.tmax is None else window.tmax - window.tmin
    shape = 32, len(ch_names), round(seconds * window.sfreq)

    def on_noise(config: dict[str, Any]) -> Pair:
        rng = np.random.default_rng(0)
        noise, labels = rng.standard_normal(shape, np.float32), np.arange(32) % (n_classes or 2)
        return apply_step(*make_step(config, window.sfreq, ch_names), noise, labels, rng, n_classes)

    for config in method.augment.steps:
        try:
            first, second = on_noise(config), on_noise(config)
        except MibenchError as error:
            if isinstance(error.__cause__, _MAY_DEPEND_ON_DATA) and locate(config["_target_"]):
                continue
            raise
        if not all(map(np.array_equal, first, second)):
            raise MibenchError(
                f"{_KEY}: {config['_target_']} gives different results for the same `rng`, so a "
                "run could not be repeated or resumed. Draw all random numbers from `rng`."
            )
