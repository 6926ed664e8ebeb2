"""The settings that `search` tries in a fold: every combination of lists, or Optuna's draws."""

import inspect
from typing import Any

from pydantic import ValidationError

from mibench._identity.model_spec import ModelSpec, specs_of
from mibench._identity.used import (
    Choice,
    candidates,
    full_key,
    unused_settings,
    variants,
    with_choice,
)
from mibench.errors import MibenchError
from mibench.models.build import model_class_of
from mibench.models.construction import as_type, declared_types
from mibench.settings import Method, Range

Merit = tuple[float, float]  # the validation accuracy, then the mean log-likelihood for ties

_SECTIONS = ("model", "loss", "trainer", "finetune", "augment", "ensemble", "predict")
_NO_EFFECT = ("threads", "accelerator", "logger", "checkpoint_minutes")
_REFUSED = {
    **{
        f"trainer.{name}": "is not part of the method. Set it outside search" for name in _NO_EFFECT
    },
    "model.weights": "is checked against the data before any fold. Sweep over it with -m",
    "ensemble.also": "names further models. Sweep over it with -m",
    "ensemble.folds": "adds members that train on the validation trials. Sweep over it with -m",
}


def check_search(method: Method) -> None:
    """Refuse a key that cannot be chosen within a fold, or whose values would change nothing."""
    search = method.search or {}
    keys = [full_key(key) for key in search]
    for key in keys:
        if key.partition(".")[0] not in _SECTIONS:
            raise MibenchError(
                f"search cannot choose {key}: it takes the settings used after preprocessing, "
                f"under {', '.join(_SECTIONS)}. Sweep over others with -m {key}=a,b."
            )
        if key in _REFUSED:
            raise MibenchError(f"search cannot choose {key}, which {_REFUSED[key]}.")
        if keys.count(key) > 1:
            raise MibenchError(f"search names {key} twice. Keep one.")
    for key, values in search.items():
        if isinstance(values, Range) and not _draws_whole_numbers(method, key, values):
            with_choice(method, {key: values.low + (values.high - values.low) / 3.1})
    refuse_unused(unused_keys(method))


def refuse_unused(needs: dict[str, str]) -> None:
    """Refuse searched keys that no candidate uses, given what each needs."""
    if needs:
        key, need = next(iter(needs.items()))
        raise MibenchError(
            f"search over {key} would change nothing, as it needs {need}. Set that, or leave "
            f"{key} out of search."
        )


def unused_keys(method: Method, specs: list[ModelSpec] | None = None) -> dict[str, str]:
    """The searched keys that no candidate uses, each with what it needs."""
    if not method.search:
        return {}
    unused = unused_settings(variants(method), specs or specs_of(method))
    return {key: unused[full_key(key)] for key in method.search if full_key(key) in unused}


def _draws_whole_numbers(method: Method, key: str, bounds: Range) -> bool:
    """Whole bounds draw whole numbers, unless the setting is known to take fractions."""
    if bounds.low % 1 or bounds.high % 1:
        return False
    section, _, name = full_key(key).partition(".")
    if section == "model":
        model_class = model_class_of(method.model)
        parameter = inspect.signature(model_class).parameters.get(name)
        example = method.model.get(name, parameter and parameter.default)
        annotation = declared_types(model_class).get(name, float if type(example) is float else int)
    else:
        field = type(getattr(method, section)).model_fields.get(name)
        annotation = field.annotation if field else int
    try:
        as_type(bounds.low + 0.5, annotation)
    except ValidationError:
        return True
    return False


class Grid:
    """Every combination, in order. Without `search` that is the one empty choice."""

    def __init__(self, method: Method) -> None:
        self.n_trials, self.choices = len(candidates(method)), iter(candidates(method))

    def ask(self) -> Choice:
        return next(self.choices)

    def tell(self, merit: Merit | None) -> None:
        """Take the last choice's merit: None if its training diverged."""


class Sampler:
    """Optuna's TPE. The same seed and merits give the same draws, which is how it resumes."""

    def __init__(self, method: Method, seed: int) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        sampler = optuna.samplers.TPESampler(seed=seed % 2**32)
        self.study = optuna.create_study(direction="maximize", sampler=sampler)
        self.method, self.n_trials = method, method.search_trials

    def ask(self) -> Choice:
        self.trial = self.study.ask()
        search = self.method.search or {}
        # Sorted, as the order and spelling of the keys are no part of a method.
        ordered = sorted(search, key=full_key)
        drawn = {key: self._draw(full_key(key), search[key]) for key in ordered}
        return {key: drawn[key] for key in search}

    def _draw(self, key: str, values: list[Any] | Range) -> Any:
        if not isinstance(values, Range):
            return values[self.trial.suggest_categorical(key, range(len(values)))]
        if _draws_whole_numbers(self.method, key, values):
            return self.trial.suggest_int(key, int(values.low), int(values.high), log=values.log)
        drawn = self.trial.suggest_float(key, values.low, values.high, log=values.log)
        # Rounded before use, so that the short value in a report is the one that trained.
        return float(min(max(float(f"{drawn:.4g}"), values.low), values.high))

    def tell(self, merit: Merit | None) -> None:
        self.study.tell(self.trial, merit[0] + 1e-6 * merit[1] if merit else -1.0)


def has_range(method: Method) -> bool:
    """Whether the candidates are drawn, and not listed."""
    return any(isinstance(values, Range) for values in (method.search or {}).values())


def make_search(method: Method, seed: int) -> Grid | Sampler:
    return Sampler(method, seed) if has_range(method) else Grid(method)
