"""What a model costs: parameters, multiply-accumulates and the time for one trial."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from mibench.data.channels import canonical, listed_channels
from mibench.data.public import Public
from mibench.data.source import make_source, match_names
from mibench.decoder import Decoder, Member
from mibench.errors import MibenchError
from mibench.layers.form import use_plain_form
from mibench.models.base import Network
from mibench.models.build import Shape, build_model
from mibench.protocols import make_protocol
from mibench.report.forms import Row, Table, TableCell, number
from mibench.report.papers import PAPERS
from mibench.report.papers._published import Published, published_cost, published_score
from mibench.report.recipes import flat_settings
from mibench.report.results import Result, gather, local_trials
from mibench.runs.store import stored_runs
from mibench.settings import Config
from mibench.training.environment import fold_environment

# Montages that papers use whole, and that only the dataset's files would otherwise tell.
MONTAGES = {
    "BNCI2014_001": "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
}
N_TIMINGS = 30


@dataclass(frozen=True)
class Cost:
    """Of a whole decoder, ensemble included. A classical pipeline has no counts."""

    shape: Shape
    parameters: int | None
    macs: int | None
    milliseconds: float


def input_shape(config: Config) -> Shape:
    """From the settings where they tell it, or else from data that are already here."""
    source, steps = make_source(config.dataset, config.data_dir), config.preprocess
    channels = listed_channels(steps.channels)
    if not channels and isinstance(source, Public):
        channels = source.ch_names or MONTAGES.get(source.name, "").split()
    classes, tmax = source.class_names(), steps.tmax
    if channels and classes and tmax is not None:
        excluded = set(map(canonical, steps.exclude))
        ch_names = [name for name in channels if canonical(name) not in excluded]
        n_times = round((tmax - steps.tmin) * steps.sfreq)
    else:
        try:
            trials = local_trials(config)
        except MibenchError as error:
            raise MibenchError(
                f"The settings do not give the input's size, and the data cannot be read. {error} "
                "Or set 'preprocess.channels=[...]' and preprocess.tmax."
            ) from error
        ch_names, classes, n_times = trials.ch_names, trials.classes, trials.signals.shape[-1]
    protocol, n_others = make_protocol(config.protocol), 0
    if protocol.adds_sources or protocol.across_subjects:
        subjects = source.subjects()
        n_others = len(match_names(config.subjects or subjects, subjects, "subjects")) - 1
    sizes, n_sources = (len(ch_names), n_times, len(classes)), n_others * protocol.adds_sources
    n_train_subjects = max(1, n_others + protocol.adds_sources)
    return Shape(*sizes, steps.sfreq, ch_names, n_sources, steps.edges, n_train_subjects)


def count_macs(network: Network, signals: np.ndarray) -> int:
    """Of convolutions and matrix products, for `signals` (1, n_chans, n_times).

    Leaves `network` in its plain form.
    """
    inputs = torch.tensor(network.transform(signals))
    # oneDNN runs an LSTM as one operation, whose products the counter would miss.
    plain_kernels = torch.backends.mkldnn.flags(enabled=False, allow_tf32=None)
    with torch.no_grad(), plain_kernels, FlopCounterMode(display=False) as counter:
        use_plain_form(network).eval()(inputs)
    return counter.get_total_flops() // 2


def measure(config: Config) -> Cost:
    """Build the decoder as it would be saved, untrained, and time it on noise."""
    if config.search:
        raise MibenchError(
            "search can pick a different model in each fold. Sweep over its values with -m."
        )
    if config.preprocess.steps:
        raise MibenchError(
            "preprocess.steps can give each fold's model different channels. Leave the steps out, "
            "and name the model's channels with 'preprocess.channels=[...]'."
        )
    shape, ensemble = input_shape(config), config.ensemble
    labels = np.arange(20 * shape.n_classes) % shape.n_classes
    size = len(labels), shape.n_chans, shape.n_times
    noise = np.random.default_rng(0).normal(0, 10, size).astype(np.float32)
    tmax = config.preprocess.tmin + shape.n_times / shape.sfreq
    steps = config.preprocess.model_copy(update={"tmax": tmax})
    with fold_environment(config.trainer.threads):
        main, *also = (
            _member(each, shape, noise, labels) for each in (config.model, *ensemble.also)
        )
        members = ([main] * ensemble.seeds + also) * ensemble.folds
        decoder = Decoder(members, shape, list(map(str, range(shape.n_classes))), steps)
        milliseconds = _milliseconds(decoder, noise[:1])
        networks = [member.model for member in members if isinstance(member.model, Network)]
        if len(networks) < len(members):
            return Cost(shape, None, None, milliseconds)
        macs = sum(count_macs(network, noise[:1]) for network in networks)
    parameters = sum(p.numel() for each in networks for p in each.parameters() if p.requires_grad)
    return Cost(shape, parameters, macs, milliseconds)


def _member(config: dict[str, Any], shape: Shape, noise: np.ndarray, labels: np.ndarray) -> Member:
    model = build_model(config, shape)
    if isinstance(model, Network):
        model.finish()
    else:
        examples = model.transform(noise), labels
        model.fit(examples, examples)
    return Member(config, model)


def _milliseconds(decoder: Decoder, trial: np.ndarray) -> float:
    """The median time from a raw trial to its probabilities."""
    seconds: list[float] = []
    while len(seconds) < 4 or (len(seconds) <= N_TIMINGS and sum(seconds[1:]) < 1):
        started = time.perf_counter()
        decoder.predict_proba(trial, sfreq=decoder.shape.sfreq)
        seconds.append(time.perf_counter() - started)
    return 1000 * float(np.median(seconds[1:]))  # the first call designs the filters


def complexity_table(jobs: Sequence[tuple[Config, str]]) -> Table:
    """A row for each config and its label."""
    folders = dict.fromkeys(config.output_dir for config, _ in jobs)
    stored = [result for folder in folders for result in gather(stored_runs(folder))]
    rows, notes, errors = [], [], []
    for config, label in jobs:
        try:
            cost = measure(config)
        except MibenchError as error:
            rows.append(Row([TableCell(label)], ["failed"]))
            errors.append(error)
            notes.append(f"Failed: {label}. {error}")
            continue
        result = _stored_result(config, stored)
        theirs, remarks = _published_cells(config, cost, result)
        marks = [f"accuracy: {mark}" for mark in result.marks] if result else []
        rows.append(Row([TableCell(label), *_our_cells(cost, result), *theirs], marks))
        notes += remarks
    if len(errors) == len(jobs):
        raise errors[0]
    header = ["Model", "Input", "Parameters", "MACs (M)", "Latency (ms)", "Accuracy %", "Density"]
    theirs = [cell for row in rows for cell in row.cells[len(header) :]]
    if any(cell.numbers for cell in theirs):
        header += [f"Published {name}" for name in ("parameters", "MACs (M)", "ms", "density")]
    else:
        rows = [replace(row, cells=row.cells[: len(header)]) for row in rows]
        notes.append(f"No published count: {'; '.join(dict.fromkeys(c.text for c in theirs))}.")
    legend = [
        "Input: channels × samples × classes. Parameters: all that are trained. MACs: the "
        "convolutions and matrix products of one prediction in the plain form, without filtering.",
        "Latency: the median for one trial on this CPU, with filtering but without resampling. "
        "A classical pipeline is fitted to noise for it.",
        "Density: accuracy as a fraction, per million parameters. It needs a stored run with the "
        "same settings.",
    ]
    return Table("complexity", "Complexity", header, rows, legend + list(dict.fromkeys(notes)))


def _stored_result(config: Config, stored: list[Result]) -> Result | None:
    def place(each: Config) -> list[object]:
        return [flat_settings(each), each.subjects, each.dataset.get("path"), each.output_dir]

    # Several would differ in their data or code, and nothing here tells which is current.
    found = [result for result in stored if place(result.config) == place(config)]
    return found[0] if len(found) == 1 else None


def _our_cells(cost: Cost, result: Result | None) -> list[TableCell]:
    shape, accuracy = cost.shape, result.accuracy.mean() if result else None
    density = 1e4 * accuracy / cost.parameters if accuracy is not None and cost.parameters else None
    return [
        TableCell(f"{shape.n_chans}×{shape.n_times}×{shape.n_classes}"),
        number(cost.parameters, ",d"),
        number(cost.macs and cost.macs / 1e6, ".2f" if (cost.macs or 0) > 1e5 else ".4f"),
        number(cost.milliseconds),
        number(accuracy),
        number(density),
    ]


def _published_cells(
    config: Config, cost: Cost, result: Result | None
) -> tuple[list[TableCell], list[str]]:
    record = published_cost(config, cost.shape)
    if isinstance(record, str):
        return [TableCell(record)], []
    notes = [f"Published: {PAPERS[record['paper']]}.", record["note"]]
    if record["milliseconds"]:
        notes.append("Published times were measured on their authors' hardware.")
    macs, milliseconds = (float(record[name] or "nan") for name in ("macs", "milliseconds"))
    cells = [number(int(record["parameters"]), ",d"), number(macs / 1e6), number(milliseconds)]
    # A density holds an accuracy, so it stands only beside the paper's own experiment.
    score = published_score(result) if result else "no stored run"
    if not record["density"]:
        cells.append(number(None))
    elif isinstance(score, Published):
        density = number(float(record["density"]))
        cells.append(replace(density, text=f"{density.text}†", remark="chosen on test data"))
        notes += score.notes
    else:
        cells.append(TableCell(score))
    return cells, list(filter(None, notes))
