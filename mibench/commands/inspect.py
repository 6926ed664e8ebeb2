"""`mibench inspect [OVERRIDES]`: the trials that a run would train on."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mibench.arguments import add_overrides, user_path
from mibench.errors import MibenchError

if TYPE_CHECKING:
    from mibench.data.trials import Trials
    from mibench.report.inspection import Inspection
    from mibench.settings import Config


def add_arguments(parser: ArgumentParser) -> None:
    add_overrides(parser)
    parser.add_argument(
        "--to",
        type=user_path,
        metavar="DIR",
        help="also draw spectra, ERD/ERS and amplitudes into this folder",
    )
    parser.add_argument(
        "--channels",
        metavar="A,B",
        help="the channels whose spectra and ERD/ERS are drawn (default: C3,C4)",
    )


def run(arguments: Namespace) -> None:
    if arguments.channels and not arguments.to:
        raise MibenchError(
            "--channels chooses what --to DIR draws. Add that, or pick the channels to train on "
            "with 'preprocess.channels=[...]'."
        )

    from mibench.config import load_configs

    cells = load_configs(arguments.overrides, arguments.multirun, arguments.config_dir)

    from mibench.runs.study import study_key
    from mibench.terminal import say

    page = None
    if arguments.to:
        from mibench.report.inspection import Inspection

        names = (arguments.channels or "").strip("[]").split(",")
        page = Inspection(arguments.to, [name.strip() for name in names if name.strip()])
    studies = {study_key(config): (config, varied) for config, varied in cells}
    for config, varied in studies.values():
        _inspect(config, varied, page)
    if page:
        say(f"Figures: {page.write()}", "bold")


def _inspect(config: "Config", varied: dict[str, str], page: "Inspection | None") -> None:
    from mibench.protocols import make_protocol
    from mibench.runs.study import data_notes, load_config_trials
    from mibench.terminal import describe_trials, say, show_notes, show_table

    trials, steps = load_config_trials(config), config.preprocess
    protocol = make_protocol(config.protocol)
    others = [f"{key}={value}" for key, value in varied.items() if key != "dataset"]
    title = " ".join([config.names["dataset"], *others])
    if trials.simulated:
        title += " [simulated data]"
    facts = [describe_trials(trials, steps), f"Channels: {' '.join(trials.ch_names)}"]
    facts += dict.fromkeys(trials.reading)
    say(title, "bold")
    for fact in facts:
        say(fact)

    classes = " / ".join(trials.classes)
    unit = "scaled" if steps.zscore or steps.aligned else "µV"
    header = ["Subject", "Session names", f"Training: {classes}", f"Test: {classes}"]
    header += [f"Median SD ({unit})", f"Peak ({unit})"]
    if trials.rejected.any():
        header.append("Rejected")
    show_table(header, [_subject_row(trials, subject) for subject in trials.subjects], left=2)
    notes = list(dict.fromkeys([*data_notes(trials, protocol), *_warnings(trials)]))
    show_notes(notes)

    name = config.names["protocol"]
    try:
        n_folds = len(protocol.split(trials, steps.reject_test))
        say(
            f"protocol={name} gives {n_folds} folds. In each, the training, validation and test "
            "sets do not overlap."
        )
    except MibenchError as error:
        say(f"Warning: protocol={name} would refuse these data. {error}", "yellow")
    if page:
        page.add(title, config, trials, facts + notes)


def _subject_row(trials: "Trials", subject: str) -> list[str]:
    import numpy as np

    own = trials.subject == subject
    counts = [
        np.bincount(trials.labels[own & (trials.is_test == test)], minlength=len(trials.classes))
        for test in (False, True)
    ]
    signals = trials.signals[own]
    row = [
        subject,
        " ".join(dict.fromkeys(trials.session[own])),
        *(" / ".join(map(str, part)) for part in counts),
        f"{np.median(signals.std(axis=-1)):.3g}",
        f"{np.abs(signals).max():.4g}",
    ]
    if trials.rejected.any():
        row.append(str(trials.rejected[own].sum()))
    return row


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
            "recorded in that order, a slow drift can be mistaken for motor imagery; `mibench "
            "audit` tests for that."
        )
    return warnings
