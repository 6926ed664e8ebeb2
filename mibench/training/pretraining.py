"""Several datasets as one task to pre-train on."""

from typing import cast

import numpy as np

from mibench.data.joined import Joined
from mibench.data.sessions import session_numbers
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.models.build import Shape
from mibench.training.examples import Examples
from mibench.training.task import Task

VALIDATION_SHARE = 0.1


def pretraining_task(datasets: list[Trials], classes: list[str], seed: int) -> Task:
    """The trials of `classes`, matched by name, less the rejected; a random tenth validates."""
    names = np.concatenate([np.array(trials.classes)[trials.labels] for trials in datasets])
    people = [f"{number}/{name}" for number, each in enumerate(datasets) for name in each.subject]
    # Interleaved, so that no two datasets share a number.
    sessions = [session_numbers(each) * len(datasets) + n for n, each in enumerate(datasets)]
    rejected = np.concatenate([trials.rejected for trials in datasets])
    rows = np.flatnonzero(np.isin(names, classes) & ~rejected)
    if missing := [name for name in classes if name not in names[rows]]:
        raise MibenchError(
            f"Every pre-training trial of class {', '.join(missing)} is rejected. Raise "
            "preprocess.reject, or change protocol.pretrain."
        )
    pooled = Examples(
        store=_joined([trials.signals for trials in datasets]),
        rows=rows,
        labels=np.array([classes.index(name) for name in names[rows]]),
        domains=np.unique(people, return_inverse=True)[1][rows],
        sessions=np.concatenate(sessions)[rows],
    )
    order = np.random.default_rng(seed).permutation(len(rows))
    validation, train = np.split(order, [max(round(VALIDATION_SHARE * len(rows)), 1)])
    first = datasets[0]
    n_chans, n_times = first.signals.shape[1:]
    shape = Shape(n_chans, n_times, len(classes), first.sfreq, first.ch_names, edges=first.edges)
    return Task(pooled.take(np.sort(train)), pooled.take(np.sort(validation)), shape, classes, [])


def _joined(stores: list[np.ndarray]) -> np.ndarray:
    """The datasets' signals one after another, still in their mapped files."""
    parts, picks = [], []
    for store in stores:
        if isinstance(store, Joined):
            parts += store.parts
            picks += store.picks
        else:
            parts.append(store)
            picks.append(list(range(store.shape[1])))
    return cast(np.ndarray, Joined(parts, picks))
