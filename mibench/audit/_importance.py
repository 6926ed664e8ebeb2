"""How much a run's decoders lose without each channel, band and time window."""

import logging
import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from mibench.audit._removal import Part, passes, tested_folds
from mibench.errors import MibenchError
from mibench.report._explanation import Explanation
from mibench.runs.plan import Run
from mibench.training.environment import fold_environment

log = logging.getLogger(__name__)

LEAST_SWAPS = 100  # of a subject's trials for each part; fewer trials are each swapped again
NARROW_BANDS = range(0, 48, 4)  # their lower edges in Hz; those above are 16 Hz wide
WINDOW_SECONDS, LEAST_WINDOWS = 0.5, 4


def bands_of(run: Run) -> list[Part]:
    nyquist = run.study.trials.sfreq / 2
    lows = *NARROW_BANDS, *range(48, int(nyquist), 16)
    edges = [low for low in lows if low < nyquist - 2 or not low]  # a sliver joins the last band
    return [
        Part("band", f"{low:g}-{high:g} Hz", (low, high))
        for low, high in pairwise([*edges, nyquist])
        if passes(run, (low, high))
    ]


def windows_of(run: Run) -> list[Part]:
    trials = run.study.trials
    length = min(WINDOW_SECONDS, trials.duration / LEAST_WINDOWS)
    starts = trials.tmin + length * np.arange(round(trials.duration / length))
    edges = (np.r_[starts, trials.tmin + trials.duration].round(3) + 0).tolist()
    return [Part("time", f"{start:g} to {end:g} s", (start, end)) for start, end in pairwise(edges)]


def explain_run(run: Run) -> Explanation:
    """Measure the requested folds, which must be finished, and write the run's `importance.csv`."""
    spans = bands_of(run) + windows_of(run)
    n_tested: Counter[str] = Counter()
    for key in run.requested:
        n_tested[key[0]] += len(run.study.splits[key].test)
    rows, measured = [], []
    with fold_environment(run.config.trainer.threads):
        for count, fold in enumerate(tested_folds(run), start=1):
            place = f"subject {fold.subject}, fold {fold.number}"
            if len(set(fold.labels)) < 2:
                log.warning("The test trials of %s have one class, so it is left out.", place)
                continue
            rng = np.random.default_rng([fold.number, *fold.subject.encode()])
            n_draws = math.ceil(LEAST_SWAPS / n_tested[fold.subject])
            draws = [rng.permutation(len(fold.labels)) for _ in range(n_draws)]
            channels = [Part("channel", name, ch_names=(name,)) for name in fold.chain.inputs]
            for part in channels + spans:
                loss = np.mean([fold.loss(part, donors) for donors in draws])
                rows.append((fold.subject, part.kind, part.name, loss))
            measured.append((fold.subject, fold.number))
            log.info("[%d/%d] %s", count, len(run.requested), place)
    if not rows:
        raise MibenchError(
            "No fold tests more than one class, so swapping parts of the signal between its trials "
            "removes no information. Use a protocol with larger folds, such as protocol=kfold."
        )
    keys = ["subject", "kind", "name"]
    table = pd.DataFrame(rows, columns=[*keys, "importance"]).groupby(keys, sort=False).mean()
    explanation = Explanation(
        (table.round(10) + 0).reset_index(),
        {part.name: part.span for part in spans},
        measured,
        not run.study.protocol.within_subject,
    )
    explanation.write(run.folder)
    return explanation
