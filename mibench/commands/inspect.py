"""`mibench inspect [OVERRIDES]`: the trials that a run would train on."""

from argparse import Namespace
from typing import TYPE_CHECKING

from mibench.cli import add_overrides
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.data.trials import Trials
    from mibench.settings import Config

add_arguments = add_overrides


def run(arguments: Namespace) -> None:
    from mibench.config import load_configs

    jobs = load_configs(arguments.overrides, arguments.multirun, arguments.config_dir)

    from mibench.runs.study import study_key

    for config in {study_key(config): config for config, _ in jobs}.values():
        _inspect(config)


def _inspect(config: "Config") -> None:
    from mibench.protocols import make_protocol
    from mibench.runs.study import load_config_trials
    from mibench.terminal import describe_trials, say, show_notes, show_table

    trials = load_config_trials(config)
    say(config.names["dataset"] + " [simulated data]" * trials.simulated, "bold")
    say(describe_trials(trials, config.preprocess))
    say(f"Channels: {' '.join(trials.ch_names)}")
    steps, classes = config.preprocess, " / ".join(trials.classes)
    unit = "scaled" if steps.zscore or steps.aligned else "µV"
    header = ["Subject", "Sessions", f"Training: {classes}", f"Test: {classes}"]
    rows = [_subject_row(trials, subject) for subject in trials.subjects]
    show_table([*header, f"Median SD ({unit})", f"Peak ({unit})"], rows, left=2)
    show_notes([*trials.notes, *_warnings(trials)])
    try:
        n_folds = len(make_protocol(config.protocol).split(trials))
        say(f"protocol={config.names['protocol']} gives {n_folds} folds; none overlaps.")
    except MibenchError as error:
        say(
            f"Warning: protocol={config.names['protocol']} would refuse these data. {error}",
            "yellow",
        )


def _subject_row(trials: "Trials", subject: str) -> list[str]:
    import numpy as np

    own = trials.subject == subject
    counts = [
        np.bincount(trials.labels[own & (trials.is_test == test)], minlength=len(trials.classes))
        for test in (False, True)
    ]
    signals = trials.signals[own]
    return [
        subject,
        " ".join(dict.fromkeys(trials.session[own])),
        *(" / ".join(map(str, part)) for part in counts),
        f"{np.median(signals.std(axis=-1)):.3g}",
        f"{np.abs(signals).max():.4g}",
    ]


def _warnings(trials: "Trials") -> list[str]:
    import numpy as np

    from mibench.data.trials import sorted_by_class

    warnings = []
    counts = np.bincount(trials.labels)
    if counts.max() > 1.5 * counts.min():
        warnings.append("The classes are unbalanced: judge by balanced accuracy and AUC.")
    ordered = [s for s in trials.subjects if sorted_by_class(trials.labels[trials.subject == s])]
    if ordered:
        warnings.append(
            f"The trials of subject {', '.join(ordered)} are stored sorted by class. If they were "
            "recorded so, a slow drift can pass for imagery; `mibench audit` tests for that."
        )
    return warnings
