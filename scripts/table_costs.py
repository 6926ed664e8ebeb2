"""Estimate what each preset's table costs: its trials, times a measured cost a trial.

Each distinct network and shape takes a few training steps on noise. Trial counts are nominal, and
classical models, validation and pre-training are left out.
"""

import json
import time
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from noise import noise_signals, one_batch

from mibench.config import load_configs
from mibench.data.channels import NAMED_SETS
from mibench.models.base import Network
from mibench.models.build import Shape, build_model
from mibench.settings import Config
from mibench.terminal import show_table
from mibench.training.environment import fold_environment

LARGEST_BATCH = 100  # larger batches are timed at this size, to spare memory


class Size(NamedTuple):
    n_chans: int  # where the config names none
    n_train: int  # a subject's trials in each part
    n_test: int


SIZES = {
    "openbmi": Size(62, 200, 200),
    "bci_iv_2a": Size(22, 144, 144),
    "bci_iv_2a_4class": Size(22, 288, 288),
    "bci_iv_2b": Size(3, 400, 320),
    "smr_bci": Size(15, 100, 60),
    "high_gamma": Size(128, 880, 160),
    "bci_iii_iva": Size(118, 140, 140),
    "physionet": Size(64, 30, 15),
}
TABLES = [
    "min2net_beta_grid",
    "min2net_beta_grid protocol=subject_independent",
    "min2net_latent",
    "min2net_margin",
    "min2net_baselines",
    "alphagrad",
    "eegsym dataset=physionet,openbmi",
    "wmb",
    "wmb_structure",
    "wmb_pruning",
    "sfcnn",
]


def folds_and_trials(config: Config, size: Size) -> tuple[int, float]:
    """The run's folds, and the trials in an epoch of one."""
    n_subjects, n_folds = config.dataset["n_subjects"], config.protocol.get("n_folds", 1)
    whole, n_others = size.n_train + size.n_test, n_subjects - 1
    n_trials = {
        "subject_dependent": 0.8 * size.n_train,
        "subject_independent": 0.8 * n_others * whole,
        "transfer": 0.8 * n_others * whole,
        "multi_source": (n_others + 0.8) * size.n_train,
        "kfold": 0.81 * whole,
        "holdout": whole - 20,
    }[config.protocol["name"]]
    return n_subjects * len(config.folds or range(n_folds)), n_trials


@cache
def seconds_a_trial(description: str) -> float:
    model, shape_fields, batch_size = json.loads(description)
    shape = Shape(*shape_fields)
    network = build_model(model, shape)
    if not isinstance(network, Network):
        return 0
    batch = one_batch(network.transform(noise_signals(batch_size, shape)), shape)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    times: list[float] = []
    while len(times) < 3 and sum(times) < 2:
        started = time.perf_counter()
        torch.stack([*network.losses(batch, network.loss_names)[1].values()]).sum().backward()
        optimizer.step()
        times.append(time.perf_counter() - started)
    return min(times) / batch_size


def cost(config: Config) -> tuple[int, float]:
    """The run's folds, and its core-hours if each trains for 100 epochs."""
    size, steps = SIZES[config.names["dataset"]], config.preprocess
    names = NAMED_SETS[steps.channels] if isinstance(steps.channels, str) else steps.channels
    names = names or [f"E{number}" for number in range(size.n_chans)]
    assert steps.tmax
    n_times = round((steps.tmax - steps.tmin) * steps.sfreq)
    n_sources = config.dataset["n_subjects"] - 1 if config.protocol["name"] == "multi_source" else 0
    shape = len(names), n_times, len(config.dataset["classes"]), steps.sfreq, names, n_sources
    batch_size = min(config.trainer.batch_size, LARGEST_BATCH)
    n_folds, n_trials = folds_and_trials(config, size)
    seconds = seconds_a_trial(json.dumps([config.model, shape, batch_size]))
    return n_folds, n_folds * 100 * n_trials * seconds / 3600


if __name__ == "__main__":
    table = []
    with fold_environment(1):
        for name in TABLES:
            cells = [cost(config) for config, _ in load_configs(f"experiment={name}".split(), True)]
            folds, hours = np.sum(cells, axis=0)
            table.append([name, len(cells), f"{folds:,.0f}", f"{hours:,.1f}"])
    show_table(["experiment=", "Cells", "Folds", "Core-hours for 100 epochs"], table)
