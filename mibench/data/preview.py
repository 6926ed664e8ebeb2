"""A study's trials as far as they can be known without a download, and without writing."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from mibench.data.cache import TrialCache, chosen_subjects
from mibench.data.channels import canonical, listed_channels
from mibench.data.source import Nominal, Source
from mibench.data.subject import ARRAYS, Prepared, assemble, prepare_subject
from mibench.data.trials import Joined, Trials
from mibench.data.workers import IMPORT_SECONDS, peak_bytes
from mibench.errors import MibenchError
from mibench.settings import Preprocess
from mibench.storage import digest

N_NOISY = 420  # distinct trials of a nominal subject; a multiple of 2 to 7 classes
_ROWS = ("C", "FC", "CP", "F", "P", "AF", "PO", "FFC", "FCC", "CCP", "CPP", "AFF", "PPO")


@dataclass(frozen=True)
class Preview:
    source: Source
    trials: Trials  # in which each subject that was not seen is a copy of another, or noise
    lacking: list[str]  # the subjects that the cache does not hold
    n_guessed: int = 0  # those of them that were not read either
    is_nominal: bool = False  # no subject was seen
    seconds: float | None = None  # to prepare a subject, if one was read
    peak: int = 0  # bytes, meanwhile


def preview_trials(
    source: Source, steps: Preprocess, cache_dir: Path, subjects: list[str] | None
) -> Preview:
    """What the cache holds, and a subject or two that are read now to stand for the others."""
    cache, names = TrialCache.of(source, steps, cache_dir), chosen_subjects(source, subjects)
    seen = {name: prepared for name in names if (prepared := cache.peek(name))}
    lacking = [name for name in names if name not in seen]
    seconds: list[float] = []
    for name in lacking:
        # The first one's time holds the imports, so a second is read unless that matters little.
        if len(seconds) < 2 and sum(seconds) < 3 * IMPORT_SECONDS and _is_here(source, name):
            wall, cpu = time.perf_counter(), time.process_time()
            signals, record = prepare_subject(source, name, steps)
            seen[name] = Prepared(signals, record, *(record.pop(each, None) for each in ARRAYS))
            # As on an idle machine.
            seconds.append(min(time.perf_counter() - wall, time.process_time() - cpu))
    model = next(iter(seen.values()), None)
    if model is None:
        # A subject outside `subjects` will do, so that one `mibench inspect` serves any study.
        model = next(filter(None, map(cache.peek, source.subjects())), None)
    is_nominal = model is None
    model = model or _nominal_subject(source, steps)
    dataset = digest([type(source).__name__, source.digested(exclude=source.incidental)])
    every = {name: seen.get(name) or _copy(model, f"{dataset}-{name}") for name in names}
    trials, n_guessed = assemble(source, steps, every), len(names) - len(seen)
    if not seconds:
        return Preview(source, trials, lacking, n_guessed, is_nominal)
    return Preview(source, trials, lacking, n_guessed, is_nominal, min(seconds), peak_bytes())


def _is_here(source: Source, subject: str) -> bool:
    return source.download_bytes([subject]) == 0 and not source.missing(subject)


def _copy(model: Prepared, name: str) -> Prepared:
    """Trials like `model`'s, which pass for other ones."""
    names = [f"{name}:{number}" for number in range(len(model.signals))]
    columns = model.record["columns"] | dict.fromkeys(("fingerprint", "name", "content"), names)
    record = model.record | {"columns": columns, "origin": name, "content": name}
    return replace(model, record=record, landmarks=model.landmarks[:0])


def _nominal_subject(source: Source, steps: Preprocess) -> Prepared:
    size, classes = source.nominal_size(), source.class_names()
    if not (size and classes and steps.tmax is not None):
        raise MibenchError(
            "The size of this dataset is unknown until a subject is prepared. Run `mibench "
            f"inspect` with these settings and 'subjects=[{source.subjects()[0]}]', which "
            "downloads that one."
        )
    n_train, n_test = (round(len(classes) * each) for each in (size.n_train, size.n_test))
    numbers, ch_names = np.arange(n_train + n_test), _channels(size, steps)
    shape = (
        min(len(numbers), N_NOISY),
        len(ch_names),
        round((steps.tmax - steps.tmin) * steps.sfreq),
    )
    noise = 10 * np.random.default_rng(0).standard_normal(shape, np.float32)
    # A faint class signal, since an SVM takes far longer on none at all.
    rows = numbers[: len(noise)]
    noise[rows, rows % len(classes) % len(ch_names)] *= 1.1
    signals = Joined([noise[: len(numbers) - start] for start in numbers[::N_NOISY]])
    columns = {
        "label": np.array(classes)[numbers % len(classes)],
        "session": (numbers * size.n_sessions // len(numbers)).astype(str),
        "is_test": numbers >= n_train,
        "trial": numbers,
    }
    constants = {"run": "0", "file": "", "recording": 0, "onset": np.nan}
    constants |= {"peak_to_peak": 0.0, "marked": False}
    columns |= {name: np.full(len(numbers), value) for name, value in constants.items()}
    record = {
        "columns": {name: values.tolist() for name, values in columns.items()},
        **dict.fromkeys(("ch_names", "all_ch_names"), ch_names),
        **{name: [] for name in ("eog", "notes", "reading")},
        **{"name": "nominal", "sfreq": steps.sfreq, "continuous": True, "ordered": True},
    }
    roots = np.broadcast_to(np.eye(len(ch_names)), (len(numbers), len(ch_names), len(ch_names)))
    return Prepared(cast(np.ndarray, signals), record, np.empty((0, 2), dtype=np.uint64), roots)


def _channels(size: Nominal, steps: Preprocess) -> list[str]:
    """Those that `steps` names, or else as many as the set has, in a symmetric montage."""
    names = listed_channels(steps.channels)
    if not names:
        count = max(size.n_chans - len(steps.exclude), 1)
        pairs = [f"{row}{number}" for row in _ROWS for number in range(1, 11)]
        pairs += [f"E{number}" for number in range(count)]
        return ["Cz"] * (count % 2) + pairs[: count - count % 2]
    excluded = set(map(canonical, steps.exclude))
    return [name for name in names if canonical(name) not in excluded] or names
