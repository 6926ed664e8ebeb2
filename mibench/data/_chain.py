"""`preprocess.steps`: scikit-learn transformers of trials, and their place among the filters.

The order is: notch and resampling, the steps that declare `before_filter`, the band-pass and the
average reference, the other steps, the z-score and the alignment. EOG channels travel behind the
others. They are band-passed, no step changes them, and no model sees them.
"""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mibench.data.channels import canonical, pick_channels
from mibench.data.preprocess import butterworth, leads_in, scale
from mibench.errors import MibenchError, did_you_mean
from mibench.settings import Preprocess, instantiate, locate

_KEY = "preprocess.steps"
_FACTS = ("sfreq", "ch_names", "tmin")  # that a step gets if its constructor names them
_N_PROBED = 8  # trials


def check_steps(settings: Preprocess) -> None:
    """Refuse steps whose classes, arguments or order are wrong. It needs no data."""
    for config in settings.steps:
        _check_step(config)
    early = [_is_early(config) for config in settings.steps]
    if early != sorted(early, reverse=True):
        late = early.index(False)
        first, second = (settings.steps[n]["_target_"] for n in (early.index(True, late), late))
        raise MibenchError(
            f"{_KEY}: {first} runs before the band-pass, and {second} after it. List them in that "
            "order."
        )
    if any(early) and leads_in(settings):
        raise MibenchError(
            f"{_KEY}: {settings.steps[0]['_target_']} runs on cut trials before the band-pass, so "
            "that filter cannot start before a trial. Set preprocess.continuous=false."
        )


def _check_step(config: dict[str, Any]) -> None:
    if not isinstance(target := config.get("_target_"), str):
        raise MibenchError(f"{_KEY} names no class in {config}. Add _target_:package.Class.")
    kind = locate(target)
    if not (isinstance(kind, type) and hasattr(kind, "fit") and hasattr(kind, "transform")):
        raise MibenchError(
            f"{_KEY}: {target} is not a class with the methods fit and transform. Name a "
            "scikit-learn transformer."
        )
    signature, given = inspect.signature(kind), config.keys() - {"_target_"}
    if facts := sorted(given & {*_FACTS}):
        raise MibenchError(f"{_KEY}: {target} gets {facts[0]} from the trials. Leave it out.")
    if not isinstance(config.get("eog") or [], list):
        raise MibenchError(f"{_KEY}: the eog of {target} is not a list. Write eog:[A,B].")
    try:
        signature.bind(**dict.fromkeys(given | (signature.parameters.keys() & {*_FACTS, "eog"})))
        inspect.signature(kind.fit).bind(*[None] * 3)
    except TypeError as error:
        unknown = sorted(given - signature.parameters.keys())
        hint = did_you_mean(unknown[0], signature.parameters) if unknown else ""
        raise MibenchError(
            f"{_KEY}: cannot use {target} ({error}).{hint} Check its arguments, and that it has "
            "fit(X, y)."
        ) from None


def before_steps(settings: Preprocess) -> Preprocess:
    """The settings of all that is done to a trial before its first step."""
    if not settings.steps:
        return settings
    band = None if _is_early(settings.steps[0]) else settings.band
    return settings.model_copy(update={"band": band, "average_reference": False, "zscore": False})


def _is_early(config: dict[str, Any]) -> bool:
    return bool(getattr(locate(config["_target_"]), "before_filter", False))


def _parameters(config: dict[str, Any]) -> Any:
    return inspect.signature(locate(config["_target_"])).parameters


def _eog_of(config: dict[str, Any], recorded: Sequence[str]) -> list[str]:
    """The EOG channels that a step reads: those in its config, or else the recording's."""
    if "eog" not in _parameters(config):
        return []
    if config.get("eog") is not None:
        return [str(name) for name in config["eog"]]
    if not recorded:
        raise MibenchError(
            f"{_KEY}: {config['_target_']} needs EOG channels, and the data mark none. Name them, "
            "or frontal channels in their place, as in eog:[Fp1,Fp2]."
        )
    return list(recorded)


def _learns(transformer: Any) -> bool:
    with suppress(AttributeError):
        return bool(transformer.__sklearn_tags__().requires_fit)
    return True


@contextmanager
def _explained(transformer: Any, method: str, signals: np.ndarray) -> Iterator[None]:
    try:
        yield
    except MibenchError:
        raise
    except Exception as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        raise MibenchError(
            f"{_KEY}: {type(transformer).__name__}.{method} fails ({reason}). A step gets "
            f"microvolts of shape (n_trials, n_chans, n_times), here {signals.shape}."
        ) from error


def _transformed(transformer: Any, signals: np.ndarray) -> np.ndarray:
    with _explained(transformer, "transform", signals):
        found = np.asarray(transformer.transform(signals.copy()), dtype=np.float64)
    name = type(transformer).__name__
    if found.ndim != 3 or found.shape[::2] != signals.shape[::2] or not found.size:
        raise MibenchError(
            f"{_KEY}: {name} turns the shape {signals.shape} into {found.shape}. A step may change "
            "only the number of channels. Put one that makes features into the model."
        )
    if not np.isfinite(found).all():
        raise MibenchError(f"{_KEY}: {name} returns NaN or infinity. Correct it, or leave it out.")
    return found


def _names_after(transformer: Any, names: list[str], sample: np.ndarray) -> list[str]:
    """The names of the channels that a step makes of `names`."""
    found = _transformed(deepcopy(transformer), sample)
    with suppress(AttributeError, TypeError, ValueError):
        declared = [str(name) for name in transformer.get_feature_names_out(np.array(names))]
        if len(set(declared)) == len(declared) == found.shape[1]:
            return declared
    copies = np.isclose(found[0, :, None], sample[0, : len(names)]).all(axis=-1)
    if (copies.sum(axis=1) == 1).all() and copies.sum(axis=0).max() == 1:
        return [names[index] for index in copies.argmax(axis=1)]
    if found.shape[1] == len(names):
        return names
    return [f"{type(transformer).__name__.lower()}{n}" for n in range(found.shape[1])]


def _mixes_trials(transformer: Any, sample: np.ndarray) -> bool:
    """Whether a trial's output depends on the trials around it, or on earlier calls."""
    transformer, middle = deepcopy(transformer), len(sample) // 2
    others = 3 * np.roll(sample, 1, axis=1)[..., ::-1] + 1
    others[middle] = sample[middle]
    first, *again = (_transformed(transformer, each)[middle] for each in (sample, others, sample))
    again.append(_transformed(transformer, sample[middle : middle + 1])[0])
    return bool(np.abs(np.array(again) - first).max() > 1e-5 * np.abs(first).max())


@dataclass(frozen=True)
class Step:
    """A transformer that is ready to run."""

    transformer: Any
    ch_names: list[str]  # that it yields
    eog: list[int]  # those of the chain's EOG channels that it reads
    adapts: bool

    @property
    def learns(self) -> bool:
        return _learns(self.transformer)


@dataclass(frozen=True)
class Chain:
    """The steps of `settings` for trials of the channels `picked`, as far as they are ready.

    Signals are (n_trials, n_chans, n_times) throughout.
    """

    settings: Preprocess
    picked: list[str]
    eog: list[str]  # those that any step reads
    n_times: int
    recorded_eog: list[str]
    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, settings: Preprocess, picked: list[str], eog: Sequence[str], n_times: int) -> Self:
        """Ready up to the first step that learns. `eog` are the recording's EOG channels."""
        check_steps(settings)
        read = {canonical(name): name for each in settings.steps for name in _eog_of(each, eog)}
        return cls(settings, picked, list(read.values()), n_times, list(eog))._with_fixed()

    @property
    def inputs(self) -> list[str]:
        """The channels to cut from a recording."""
        known = set(map(canonical, self.picked))
        return self.picked + [name for name in self.eog if canonical(name) not in known]

    @property
    def ch_names(self) -> list[str]:
        """The channels after the steps that are ready."""
        return self.steps[-1].ch_names if self.steps else self.picked

    @property
    def is_ready(self) -> bool:
        return len(self.steps) == len(self.settings.steps)

    @property
    def adapts(self) -> bool:
        return any(step.adapts for step in self.steps)

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """From trials of `inputs` under `before_steps` to those that only lack the alignment."""
        return self.finish(self.start(signals))

    def start(self, signals: np.ndarray) -> np.ndarray:
        """The part that is the same in all folds: up to the first step that learns."""
        return self._run(self._with_eog(signals), 0, self._n_fixed).astype(np.float32)

    def finish(self, started: np.ndarray) -> np.ndarray:
        """The rest, after `start`."""
        assert self.is_ready
        return scale(self._split(self._run(started, self._n_fixed))[0], self.settings)

    def without_steps(self, signals: np.ndarray) -> np.ndarray:
        """The filtered microvolts of `picked`, as if there were no steps."""
        return self._split(self._filter(self._with_eog(signals)))[0]

    def fit(self, started: np.ndarray, labels: np.ndarray) -> Self:
        """The chain with all its steps, fitted on these trials after `start`."""
        chain, signals = self, started
        while not chain.is_ready:
            transformer, eog = chain._next()
            given = chain._input_of(signals.astype(np.float64), eog)
            with _explained(transformer, "fit", given):
                transformer.fit(given.copy(), labels.copy())
            first, chain = len(chain.steps), chain.with_fitted(transformer, given[:_N_PROBED])
            if not chain.is_ready:
                signals = chain._run(signals, first)
        return chain

    def with_fitted(self, transformer: Any, sample: np.ndarray | None = None) -> Self:
        """With `transformer` as its next step, and with those after it that learn nothing."""
        return self._with(transformer, sample)._with_fixed()

    def _with_fixed(self) -> Self:
        if self.is_ready or _learns(transformer := self._next()[0]):
            return self
        return self.with_fitted(transformer)

    def _with(self, transformer: Any, sample: np.ndarray | None) -> Self:
        eog = self._next_eog()
        shape = _N_PROBED, len(self.ch_names) + len(eog), self.n_times
        noise = 10 * np.random.default_rng(0).standard_normal(shape)
        names = _names_after(transformer, self.ch_names, noise)
        adapts = any(_mixes_trials(transformer, x) for x in (noise, sample) if x is not None)
        return replace(self, steps=(*self.steps, Step(transformer, names, eog, adapts)))

    def _next_eog(self) -> list[int]:
        config = self.settings.steps[len(self.steps)]
        return pick_channels(_eog_of(config, self.recorded_eog), self.eog, _KEY)

    def _next(self) -> tuple[Any, list[int]]:
        """The first step that is not ready, newly made, and the EOG channels that it reads."""
        settings, eog = self.settings, self._next_eog()
        config = settings.steps[len(self.steps)]
        facts = {"sfreq": settings.sfreq, "ch_names": self.ch_names, "tmin": settings.tmin}
        facts["eog"] = [self.eog[index] for index in eog]
        named = {name: value for name, value in facts.items() if name in _parameters(config)}
        return instantiate(config | named, _KEY), eog

    @property
    def _n_fixed(self) -> int:
        return next((n for n, step in enumerate(self.steps) if step.learns), len(self.steps))

    @property
    def _n_early(self) -> int:
        return sum(map(_is_early, self.settings.steps))

    def _run(self, signals: np.ndarray, first: int, end: int | None = None) -> np.ndarray:
        """From the input of the step `first` to that of the step `end`, or as far as is ready."""
        signals = signals.astype(np.float64)
        for number, step in enumerate(self.steps[first:end], start=first + 1):
            found = _transformed(step.transformer, self._input_of(signals, step.eog))
            signals = np.concatenate([found, self._split(signals)[1]], axis=1)
            if number == self._n_early:
                signals = self._filter(signals)
        return signals

    def _with_eog(self, signals: np.ndarray) -> np.ndarray:
        """The first step's input, with the EOG channels behind it."""
        picks = [*range(len(self.picked)), *pick_channels(self.eog, self.inputs, _KEY)]
        signals = signals[:, picks].astype(np.float64)
        return signals if self._n_early else self._referenced(signals)

    def _filter(self, signals: np.ndarray) -> np.ndarray:
        """The band-pass and the reference, if they had to wait for a step."""
        each = self.settings
        if not self._n_early:
            return signals
        if each.band and any(each.band):
            signals = butterworth(
                signals, each.sfreq, each.band, each.order, causal=each.causal, edges=each.edges
            )
        return self._referenced(signals)

    def _referenced(self, signals: np.ndarray) -> np.ndarray:
        if not self.settings.average_reference:
            return signals
        own, eog = self._split(signals)
        return np.concatenate([own - own.mean(axis=1, keepdims=True), eog], axis=1)

    def _split(self, signals: np.ndarray) -> list[np.ndarray]:
        return np.split(signals, [signals.shape[1] - len(self.eog)], axis=1)

    def _input_of(self, signals: np.ndarray, eog: list[int]) -> np.ndarray:
        own, every_eog = self._split(signals)
        return np.concatenate([own, every_eog[:, eog]], axis=1)
