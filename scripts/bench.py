"""Time mibench's training epochs against braindecode and plain torch.nn: `make bench`.

Ours is the product's own epoch: Lightning, batching, constraints and bookkeeping included. The
peer is the same network in a bare PyTorch loop. The two alternate in one process, on one thread,
in float32, and the ratio is that of their median times.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch
from noise import labelled, noise_signals, one_batch
from torch import Tensor, nn
from torch.nn import functional

from mibench.config import load_config
from mibench.data.channels import NAMED_SETS
from mibench.layers import use_plain_form
from mibench.models.base import Batch, Network
from mibench.models.build import Shape, build_model
from mibench.terminal import say, show_table
from mibench.training.augment import Augmenter
from mibench.training.batches import TrainingBatches
from mibench.training.environment import fold_environment
from mibench.training.fit import fit_network

EPOCH_SECONDS = 1.0


@dataclass(frozen=True)
class Case:
    name: str
    overrides: str
    size: tuple[int, int, int]  # batch, channels, samples
    goal: float = 1.0
    peer: str | None = None  # a class of braindecode.models; None: our own plain form
    peer_arguments: Any = None
    sfreq: float = 250.0
    n_sources: int = 0


EEGNET = "model=eegnet recipe=wmb model.f1=8 model.pools=[4,8]"
WIDE = (64, 22, 1000)
CASES = [
    Case("MIN2Net", "model=min2net", (100, 20, 400), 6),
    Case("MIN2Net", "model=min2net", (10, 20, 400), 4),
    Case("EEGNet", EEGNET, WIDE, 13, "EEGNet"),
    Case("EEGNet", EEGNET, (64, 64, 640), 22, "EEGNet"),
    Case("EEG-TCNet", "model=eeg_tcnet", WIDE, 5, "EEGTCNet", {"kern_length": 32}),
    Case("MSFBCNN", "model=msfbcnn", (16, 22, 1000), 5),
    Case("WMB on EEGNet", "model=wmb", (144, 22, 1125), 5, n_sources=8),
    Case("Shallow ConvNet", "model=shallow_convnet", WIDE, 3, "ShallowFBCSPNet"),
    Case("Deep ConvNet", "model=deep_convnet recipe=wmb", WIDE, 3, "Deep4Net"),
    Case("EEGSym", "model=eegsym augment.eegsym=0", (32, 8, 384), 3, "EEGSym",
         {"filters_per_branch": 24, "drop_prob": 0.4}, sfreq=128),
    Case("FBMSNet", "model=fbmsnet", (16, 22, 1000), 3, "FBMSNet"),
    Case("FBCNet", "model=fbcnet", (16, 22, 1000), 1, "FBCNet"),
    Case("SCCNet", "model=sccnet", WIDE, 1, "SCCNet"),
    Case("MIN2Net v2", "model=min2net_v2", (100, 20, 400)),
    Case("ResNet", "model=resnet", (4, 22, 500)),
    Case("Incep-EEGNet", "model=incep_eegnet", (8, 22, 1000)),
    Case("CNN+LSTM", "model=cnn_lstm", (32, 22, 1000)),
    Case("SFCNN", "model=sfcnn", (33, 49, 200), sfreq=100),
]  # fmt: skip


class Contest:
    def __init__(self, case: Case) -> None:
        self.case, (self.batch_size, n_chans, n_times) = case, case.size
        sizes = [f"trainer.batch_size={self.batch_size}", "trainer.balanced=false"]
        self.config = load_config([*case.overrides.split(), *sizes, "trainer.max_epochs=1"])
        names = NAMED_SETS["eegsym8"] if n_chans == 8 else [f"E{n}" for n in range(n_chans)]
        self.shape = Shape(n_chans, n_times, 2, case.sfreq, names, case.n_sources)
        self.network = self._network()
        signals = noise_signals(self.batch_size, self.shape)
        # A filter bank runs once a fold, not once an epoch, so it is outside the clock.
        self.inputs = self.network.transform(signals)
        vars(self.network)["transform"] = lambda inputs: inputs
        self.peer_loss, peer = self._peer(signals)
        self.peer_optimizer = torch.optim.Adam(peer.parameters())

    def _network(self) -> Network:
        network = build_model(self.config.model, self.shape)
        assert isinstance(network, Network)
        return network

    def _peer(self, signals: np.ndarray) -> tuple[Callable[[], Tensor], nn.Module]:
        batch = one_batch(self.inputs, self.shape)
        if not self.case.peer:
            plain = use_plain_form(self._network())
            return lambda: torch.stack(
                [*plain.losses(batch, plain.loss_names)[1].values()]
            ).sum(), plain
        from braindecode import models

        peer = getattr(models, self.case.peer)(
            n_outputs=2,
            n_times=self.shape.n_times,
            sfreq=self.shape.sfreq,
            chs_info=[{"ch_name": name, "loc": np.zeros(12)} for name in self.shape.ch_names],
            **self.case.peer_arguments or {},
        )
        if self.inputs.ndim == 4:
            peer.spectral_filtering.forward = lambda _: batch.inputs  # the same precomputed bank
        x = torch.from_numpy(signals)
        return lambda: functional.cross_entropy(peer(x), batch.labels), peer

    def ours(self, n_steps: int) -> float:
        """Seconds a step, from the epoch's first batch to the end of its last."""
        marks: list[float] = []
        iterate, step = TrainingBatches.__iter__, self.network.training_step

        def timed_batches(batches: TrainingBatches) -> Any:
            marks.append(time.perf_counter())
            yield from iterate(batches)

        def timed_step(batch: Batch) -> None:
            step(batch)
            marks.append(time.perf_counter())

        settings = self.config.trainer.model_copy(update={"shuffle": False})
        augmenter = Augmenter(self.config.augment, self.shape, ["a", "b"])
        examples = labelled(self.inputs, self.shape, n_steps)
        with (
            mock.patch.object(TrainingBatches, "__iter__", timed_batches),
            mock.patch.object(self.network, "training_step", timed_step),
        ):
            validation = examples.take(slice(2))
            fit_network(
                self.network, examples, validation, settings, self.config.loss, augmenter, 0
            )
        return (marks[-1] - marks[-1 - n_steps]) / n_steps

    def theirs(self, n_steps: int) -> float:
        started = time.perf_counter()
        for _ in range(n_steps):
            self.peer_optimizer.zero_grad()
            self.peer_loss().backward()
            self.peer_optimizer.step()
        return (time.perf_counter() - started) / n_steps


def peak_megabytes(work: Callable[[int], float]) -> float:
    """The most tensor memory that one step holds at a time."""
    with torch.profiler.profile(profile_memory=True) as profile:
        work(1)
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return float(np.cumsum(changes).max()) / 1e6


def measure(case: Case, n_rounds: int) -> list[str]:
    contest = Contest(case)
    sides = contest.ours, contest.theirs
    memory = [peak_megabytes(side) for side in sides]  # which also warms both up
    n_steps = [max(round(EPOCH_SECONDS / side(1)), 1) for side in sides]
    rounds = [[side(n) for side, n in zip(sides, n_steps, strict=True)] for _ in range(n_rounds)]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    return [
        case.name,
        " x ".join(map(str, case.size)),
        "braindecode" if case.peer else "torch.nn",
        f"{1e3 * ours:.1f}",
        f"{1e3 * theirs:.1f}",
        f"{theirs / ours:.1f}",
        f"{case.goal:g}",
        *(f"{megabytes:.0f}" for megabytes in memory),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the networks whose names start so")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rows = []
    with fold_environment(1):
        for case in CASES:
            if case.name.startswith(tuple(arguments.names) or ""):
                rows.append(measure(case, arguments.rounds))
                say(f"{case.name}: {rows[-1][5]}x", "dim")
    header = [
        "Network",
        "Batch",
        "Peer",
        "Ours ms",
        "Peer ms",
        "Ratio",
        "Goal",
        "Ours MB",
        "Peer MB",
    ]
    show_table(header, rows, left=3)


if __name__ == "__main__":
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    main()
