"""The methods paragraph's sentences on which trials trained, validated and were scored."""

from typing import Any

import pandas as pd

from mibench.protocols import PROTOCOLS
from mibench.report.fitting import is_untrained
from mibench.report.results import SIZE
from mibench.report.sentences import Acting, Sentence
from mibench.report.wording import listed

Protocol = dict[str, Any]


def scored_part(acting: Acting) -> Sentence | None:
    run = acting.run
    if not PROTOCOLS[run.config.protocol["name"]].uses_test_part:
        return None
    parts = [
        f"{noun} {listed(map(str, names if isinstance(names, list) else [names]))}"
        for noun in ("session", "run")
        if (names := run.config.dataset.get(f"test_{noun}s"))
    ]
    if parts:
        return Sentence(f"each subject's test part was {', '.join(parts)}")
    notes = [note for note in run.notes if note.startswith("The test part")]
    return Sentence("t" + notes[0][1:].rstrip(".")) if notes else None


def splits(acting: Acting) -> Sentence:
    run, protocol = acting.run, acting.run.config.protocol
    if is_untrained(acting):
        return Sentence(_scored(protocol))
    scores = run.scores
    if SIZE in acting:  # one sentence for all the sizes of a curve
        scores = pd.concat(each.scores for each in acting.peers)
        protocol = protocol | {"n_trials": _calibration_sizes(acting)}
    text = _with_validation(protocol) if acting.validates else _without_validation(protocol)
    if {"n_train", "n_validation", "n_test"} <= set(scores):
        parts = {"n_train": "training", "n_validation": "validation", "n_test": "test"}
        counts = [f"{_span(scores[key])} {name}" for key, name in parts.items() if any(scores[key])]
        text += f" ({listed(counts)} trials a fold)"
    if not acting.validates:
        text += "; no trial was withheld for validation"
    if run.method.settings.get("protocol.purge"):
        text += "; training trials that share samples with a test trial were left out"
    return Sentence(text)


def _scored(protocol: Protocol) -> str:
    """Where nothing was trained."""
    if protocol["name"] == "holdout":
        order, size = _order(protocol), _size(protocol.get("test_size"))
        return f"each subject's trials were split {order}, and a test set ({size}) was scored"
    if protocol.get("earlier_only"):
        return "each of a subject's sessions but the first was scored"
    if PROTOCOLS[protocol["name"]].uses_test_part:
        return "each subject's test part was scored"
    return "all of each subject's trials were scored"


def _with_validation(protocol: Protocol) -> str:
    n_folds, validating = protocol.get("n_folds"), _size(protocol.get("validation_size"))
    plain = _without_validation(protocol)
    left_out = f"{plain}, about {validating} of whom were withheld for validation"
    return {
        "subject_dependent": f"each subject's training part was split into {n_folds} stratified "
        "folds; each validated a model trained on the others, which was scored on the test part",
        "subject_independent": f"for each subject, the other subjects were split into {n_folds} "
        "folds; each validated a model trained on the others, which was scored on the held-out "
        "subject's test part",
        "loso": left_out,
        "transfer": left_out,
        "kfold": f"{plain}; {validating} of the remaining trials validated",
        "holdout": f"each subject's trials were split {_order(protocol)} into training, test "
        f"({_size(protocol.get('test_size'))}) and validation ({validating}) sets",
        "multi_source": "for each subject, a model was trained on all subjects' training parts, "
        f"validated on a withheld {validating} of the subject's own, and scored on its test part",
        "calibration": f"{plain}; about {validating} of the trials that it was given, the "
        "subject's own included, were withheld for validation",
        "cross_session": f"{plain}; {validating} of those sessions' trials validated",
    }[protocol["name"]]


def _without_validation(protocol: Protocol) -> str:
    left_out = (
        "each subject in turn was tested on all its trials, by a model trained on the other "
        "subjects"
    )
    others = "all trials of the other subjects and " if protocol.get("others") else "only "
    tested, known = "each of a subject's sessions", "other"
    if protocol.get("earlier_only"):
        tested, known = f"{tested} but the first", "earlier"
    test_set = f"test ({_size(protocol.get('test_size'))})"
    sets = f"training and {test_set}"
    if not protocol.get("shuffle"):  # the trials that would have validated follow the test trials
        later = _size(protocol.get("validation_size"))
        sets = f"training, {test_set} and further training ({later})"
    return {
        "subject_dependent": "each subject's test part was scored by models trained on its whole "
        "training part",
        "subject_independent": "each subject's test part was scored by models trained on the "
        "other subjects",
        "loso": left_out,
        "transfer": left_out,
        "kfold": f"each subject's trials were split {_order(protocol)} into "
        f"{protocol.get('n_folds')} test folds, whose predictions were pooled",
        "holdout": f"each subject's trials were split {_order(protocol)} into {sets} sets",
        "multi_source": "for each subject, a model was trained on all subjects' training parts, "
        "and scored on its test part",
        "calibration": f"for each subject, a model was given {others}the first "
        f"{protocol.get('n_trials')} trials of the subject's training part, in recorded order, "
        "and was scored on its whole test part",
        "cross_session": f"{tested} was scored by a model trained on the subject's {known} "
        "sessions, and the predictions were pooled",
    }[protocol["name"]]


def _calibration_sizes(acting: Acting) -> str:
    """Not `acting.text`, which would have validation choose among them."""
    return listed(map(str, sorted({run.method.settings[SIZE] for run in acting.peers})), "or")


def _order(protocol: Protocol) -> str:
    return "at random" if protocol.get("shuffle") else "in recorded order"


def _size(size: float | None) -> str:
    return f"{100 * size:g} %" if isinstance(size, float) else f"{size} trials"


def _span(counts: pd.Series) -> str:
    low, high = counts.min(), counts.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
