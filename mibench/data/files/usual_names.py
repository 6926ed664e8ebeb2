"""Which variables hold what, by their usual names, in a file of no known layout."""

import re

import numpy as np

from mibench.data.files.content import Reading, choices
from mibench.data.files.events import is_among
from mibench.data.files.names import Kind, kind_of
from mibench.data.files.variables import (
    Variables,
    array_of,
    named,
    overview,
)
from mibench.errors import MibenchError

# The usual names of variables, in lower case and without underscores.
USUAL_NAMES = {
    "signals": r"x|data|eeg|signals?|epochs|trials",
    "labels": r"y|(class|true)?labels?|class(es)?|targets?|truey|markers?",
    "class_names": r"(class|label|target)names?",
    "sfreq": r"sfreq|fs|srate|fsample|sampl(e|ing)(rate|freq|frequency)|sampfreq",
    "ch_names": r"(ch|chan|channel)(names?|labels?)|channels|chans?|clab|electrodes",
    "onsets": r"(cue|event|trial)?(onsets?|pos|positions?|latenc(y|ies)|samples|starts?)"
    r"|(cue|event)times?",
    "times": r"times?|t",
    "tmin": r"tmin",
    "unit": r"units?",
}
_PART = re.compile(r"(?i)train(ing)?|test(ing)?|val(id|idation)?(?![a-z])")


def vector_names(variables: Variables, length: int | None = None) -> list[str]:
    """The vectors and the columns of narrow matrices, of any length or of the one given."""
    names = []
    for name, array in variables.items():
        if array is None or array.dtype.hasobject or array.size < 2:
            continue
        if np.squeeze(array).ndim == 1 and length in (None, array.size):
            names.append(name)
        elif array.ndim == 2 and array.shape[1] <= 4 and length in (None, len(array)):
            names += [f"{name}:{at + 1}" for at in range(array.shape[1])]
    return names


def usual_for(variables: Variables, role: str) -> list[str]:
    """The variables that have one of the usual names for a role."""
    return [
        name
        for name in variables
        if re.fullmatch(USUAL_NAMES[role], name.rpartition(".")[2].lower().replace("_", ""))
    ]


def usual_value(variables: Variables, role: str, needed: bool = True) -> np.ndarray | None:
    """The variable with the usual name for a role. Pickled ones count only if it is `needed`."""
    names = [name for name in usual_for(variables, role) if needed or variables[name] is not None]
    arrays = [array_of(variables, name) for name in names]
    # `channels` may be a count beside the names.
    return max(arrays, key=lambda array: array.dtype.kind in "SU", default=None)


def usual_number(variables: Variables, role: str) -> float | None:
    """The one number that the file gives for a role."""
    values = {
        float(v) for name in usual_for(variables, role) for v in array_of(variables, name).flat
    }
    if len(values) > 1 or not all(np.isfinite(v) and (v > 0 or role == "tmin") for v in values):
        raise MibenchError(
            f"Its {role} is {', '.join(f'{value:g}' for value in sorted(values)[:3])}. Save one "
            f"valid number, or none and set dataset.{role}."
        )
    return values.pop() if values else None


def names_channels(array: np.ndarray | None) -> bool:
    """Whether an array lists electrodes."""
    if array is None or array.dtype.kind != "U" or not 1 < array.size == len(np.unique(array)):
        return False
    return bool(np.mean([kind_of(name) is Kind.EEG for name in array.ravel().tolist()]) > 0.5)


def label_name(variables: Variables, reading: Reading) -> str | None:
    """The variable that holds the labels."""
    names = [name for name in usual_for(variables, "labels") if name not in (reading.signals or ())]
    if reading.labels:
        names = [named(variables, reading.labels, "dataset.labels")]
    elif "y" in names:
        names = ["y"]
    else:  # MATLAB's toolboxes keep the names of the channels in `label`
        names = [name for name in names if not names_channels(variables[name])]
    if len(names) > 1:
        options = choices("labels", names)
        raise MibenchError(f"Its labels could be {' or '.join(names)}. Set {options}.")
    return names[0] if names else None


def signal_names(
    variables: Variables, asked: list[str], reading: Reading, is_labelled: bool
) -> list[str]:
    """The variable that holds the signals, or the variables that each hold a class."""
    for name in usual_for(variables, "signals"):
        array_of(variables, name)  # refuses it if it is pickled
    ranks = {
        name: array.ndim
        for name, array in variables.items()
        if array is not None and array.dtype.kind in "iuf" and array.ndim in (2, 3)
    }
    if asked:
        names = [named(variables, name, "dataset.signals") for name in asked]
    else:
        names = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        if max(ranks.values(), default=0) == 2:  # the others list events or electrodes
            sizes = {name: array_of(variables, name).size for name in names}
            names = [name for name in names if sizes[name] > max(sizes.values()) / 20]
        usual = [name for name in usual_for(variables, "signals") if name in names]
        is_named = any(is_among(event, names) for event in reading.wanted_events)
        # Parts of a study, such as X_train and X_test, must not pass for classes.
        has_parts = any(re.search(r"(?i)train|test|label|\by(\b|_)", name) for name in variables)
        if len(names) > 1 and (is_labelled or not is_named) and (usual or has_parts):
            names = usual if len(usual) == 1 else []
    is_by_class = not is_labelled and all(ranks.get(name) == 3 for name in names)
    if not names or names[0] not in ranks or (len(names) > 1 and not is_by_class):
        raise MibenchError(
            f"Cannot tell which variable holds its signals, among {overview(variables)}. Name an "
            "array of two or three axes with dataset.signals, and its labels with dataset.labels."
        )
    return names


def split_parts(variables: Variables, reading: Reading) -> dict[str, tuple[Variables, Reading]]:
    """The variables and settings for each of x_train, x_val and x_test, if the file has such."""

    def part_of(name: str) -> str:
        found = _PART.search(name)
        return next((p for p in ("train", "val", "test") if found and p in found[0].lower()), "")

    def plain(name: str) -> str:
        return re.sub(r"^[_.]|[_.]$|_(?=[_.])|(?<=\.)[_.]", "", _PART.sub("", name)) or "X"

    large = [name for name, array in variables.items() if array is not None and array.ndim > 1]
    twins = {plain(name) for name in large if part_of(name) == "train"}
    twins &= {plain(name) for name in large if part_of(name) == "test"}
    asked = [name for name in reading.signals or () if name.casefold() in map(str.casefold, large)]
    if not twins or (asked and [part_of(name) for name in asked] != ["train"]):
        return {"": (variables, reading)}
    if not asked and any(not part_of(name) for name in usual_for(variables, "signals")):
        return {"": (variables, reading)}
    shared = {name: array for name, array in variables.items() if not part_of(name)}
    update = {
        "signals": reading.signals and [plain(n) if n in asked else n for n in reading.signals],
        "onsets": reading.onsets and plain(reading.onsets),
    }
    parts = {}
    for part in ("train", "val", "test"):
        own = {plain(name): array for name, array in variables.items() if part_of(name) == part}
        if twins & set(own):
            labels = reading.labels and plain(reading.labels)
            if part != "train":  # labels that name no part belong to the training part
                theirs = (*usual_for(shared, "labels"), reading.labels)
                shared = {name: array for name, array in shared.items() if name not in theirs}
                labels = labels if labels and labels.casefold() in map(str.casefold, own) else None
            parts[part] = (shared | own, reading.model_copy(update=update | {"labels": labels}))
    return parts
