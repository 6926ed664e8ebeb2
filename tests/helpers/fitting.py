"""A small task, and ways to fit a decoder to it."""

from studies import noise_trials

from mibench.config import load_config
from mibench.protocols import make_protocol
from mibench.training.fold import fit_decoder
from mibench.training.task import Task

TRIALS = noise_trials()


def task_of(protocol="subject_dependent", trials=TRIALS):
    return Task.from_split(trials, make_protocol({"name": protocol}).split(trials)[0])


def fit(overrides, task=None, **options):
    return fit_decoder(load_config(overrides.split()), task or task_of(), 0, **options)


def column(fitted, name):
    return [row[name] for row in fitted.history]
