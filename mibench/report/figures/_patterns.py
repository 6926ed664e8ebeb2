"""Activation patterns (Haufe et al. 2014): how a spatial filter's output appears on the scalp."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mibench.models._spatial import spatial_outputs
from mibench.report.figures.example import Example, thinned
from mibench.report.figures.style import Missing
from mibench.report.results import local_trials
from mibench.runs._electrodes import chain_or_empty, electrode_signals
from mibench.runs.job import FoldKey
from mibench.runs.study import Study

MOST_TRIALS = 128  # of a fold's training trials, and of its test trials
MOST_FOLDS = 60  # but each subject keeps one


@dataclass(frozen=True)
class Patterns:
    table: pd.DataFrame  # a column a channel, and a row of length 1 for each class and subject
    n_folds: int


def activation_pattern(signals: np.ndarray, output: np.ndarray) -> np.ndarray:
    """The covariance (n_chans,) of `signals` (n_trials, n_chans, n_times) with a filter's `output`
    (n_trials, any), over the output's variance.

    A filter over time delays its output, so this takes the delay at which the channels predict the
    output best. For a filter over channels alone, that is no delay.
    """
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.signal import detrend

    signals, output = detrend(signals.astype(np.float64)), detrend(output.astype(np.float64))
    n = next_fast_len(signals.shape[-1] + output.shape[-1], real=True)
    lagged = irfft(np.einsum("ncf,nf->cf", rfft(signals, n), rfft(output, n).conj()), n)
    precision = np.linalg.pinv(np.tensordot(signals, signals, ([0, 2], [0, 2])), 1e-9)
    delay = np.sum(lagged * (precision @ lagged), axis=0).argmax()
    return lagged[:, delay] / np.sum(output**2)


def common_pattern(patterns: np.ndarray) -> tuple[np.ndarray, float]:
    """The direction that the rows of `patterns` share, and the share of their variance along it.

    A mean would not do, since a pattern's sign and size are arbitrary. The peak is made positive.
    """
    units = patterns / np.linalg.norm(patterns, axis=1, keepdims=True)
    _, sizes, (common, *_) = np.linalg.svd(units, full_matrices=False)
    return common * np.sign(common[np.abs(common).argmax()]), float(sizes[0] ** 2 / len(units))


def weakest_filters(outputs: np.ndarray, labels: np.ndarray) -> dict[int, int]:
    """For each class, the filter of `outputs` (n_trials, n_filters, any) whose power falls most.

    A class in which no filter's power falls is left out.
    """
    power = np.log(outputs.var(axis=-1, dtype=np.float64) + 1e-30)
    z = (power - power.mean(axis=0)) / (power.std(axis=0) + 1e-6)
    means = {int(label): z[labels == label].mean(axis=0) for label in np.unique(labels)}
    return {label: int(each.argmin()) for label, each in means.items() if each.min() < -1e-6}


def class_patterns(example: Example) -> Patterns | None:
    """Each subject's pattern for each class; None if the model declares no spatial filters.

    Filters are chosen on training trials. Patterns are of the subject's own test signals, taken at
    the electrodes: after an alignment, a filter would be its own pattern.
    """
    run, shape = example.run, example.decoder.shape
    silence = np.zeros((2, shape.n_chans, shape.n_times), np.float32)
    if spatial_outputs(example.decoder.members[0].model, silence) is None:
        return None
    trials = example.trials  # which says so if the data are missing or have changed
    config = run.config.model_copy(update={"output_dir": run.folder.parents[1]})
    study = Study.of(config, local_trials(config) if config.preprocess.steps else trials, [])
    chain = chain_or_empty(config, study.trials, example.decoder.chain)
    electrodes = electrode_signals(config, study.trials, chain, local_trials)
    folds = _some_folds([key for key in run.finished if key in set(example.result.folds)])
    found: dict[tuple[int, str], list[np.ndarray]] = {}
    for key in folds:
        decoder, split = example.load(key), study.splits[key]
        model, signals = decoder.members[0].model, study.trials_of(split, decoder.chain).signals
        train, test = thinned(split.train, MOST_TRIALS), thinned(split.test, MOST_TRIALS)
        trained, outputs = (spatial_outputs(model, signals[rows]) for rows in (train, test))
        if trained is None or outputs is None:  # as where a search chose other settings
            continue
        on_scalp = chain.without_steps(electrodes[test])
        for label, number in weakest_filters(trained, trials.labels[train]).items():
            pattern = activation_pattern(on_scalp, outputs[:, number])
            found.setdefault((label, key[0]), []).append(pattern)
    if not found:
        raise Missing("No spatial filter's power differs between the classes.")
    rows = {
        (trials.classes[label], subject): common_pattern(np.array(found[label, subject]))[0]
        for label, subject in sorted(found, key=lambda key: key[0])
    }
    index = pd.MultiIndex.from_tuples(rows, names=["label", "subject"])
    return Patterns(pd.DataFrame(list(rows.values()), index, chain.picked), len(folds))


def _some_folds(folds: list[FoldKey]) -> list[FoldKey]:
    subjects = dict.fromkeys(subject for subject, _ in folds)
    most = max(MOST_FOLDS // len(subjects), 1)
    return [key for name in subjects for key in [k for k in folds if k[0] == name][:most]]
