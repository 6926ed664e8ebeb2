"""Signals and labels among the variables of an .npz, .npy or .mat file."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from mibench.data.files._channels.devices import UNKNOWN, recognise_unnamed
from mibench.data.files._channels.names import GROUPS, Kind, kind_of, position
from mibench.data.files._channels.signal_checks import may_be_positions
from mibench.data.files._channels.units import use_units
from mibench.data.files._events.labels import (
    as_name,
    decode_labels,
    is_among,
    label_by_variable,
    name_codes,
    set_sample_labels,
)
from mibench.data.files._events.parts import add_groups, join, suggest_groups
from mibench.data.files._events.timing import (
    SLOWEST_RATE,
    Positions,
    even_step,
    set_events,
    steps_of,
    use_start,
    without_strays,
)
from mibench.data.files._finding.sidecars import suffix_of
from mibench.data.files._readers.axes import arrange, order_of, unflatten
from mibench.data.files._readers.structs import read_structs
from mibench.data.files._readers.variables import (
    Variables,
    array_of,
    cell_of,
    cells_of,
    in_cell,
    load_variables,
    named,
    overview,
    sizes_of,
    vector_of,
)
from mibench.data.files.content import OWN_READER, Content, Reading, choices, microvolts_in, setting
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


def read_arrays(path: Path, reading: Reading) -> Content:
    """Read a toolbox's struct, or else epochs, a variable a class, or a continuous recording."""
    variables = load_variables(path, reading)
    is_matlab = suffix_of(path) == ".mat"
    content = (
        read_structs(variables, reading)
        or _read_cells(variables, reading)
        or _read_parallel_cells(variables, reading, is_matlab)
        or _read_class_runs(variables, reading, is_matlab)
        or _read_parts(variables, reading, is_matlab)
    )
    if content.is_epochs and not content.groups:
        _add_groups(content, variables, reading)
    return content


def may_hold_subjects(path: Path) -> bool:
    """Whether a file has a vector that is named as one of subjects. Quick."""
    return any(size > 1 for size in sizes_of(path, GROUPS["subject"]))


def _read_cells(variables: Variables, reading: Reading) -> Content | None:
    """The runs of a MATLAB cell with a struct for each, if the signals lie in one."""
    sizes = {name: array.size for name, array in variables.items() if array is not None}
    asked = [name for name in reading.signals or () if name in variables]
    names = asked or sorted(sizes, key=lambda name: -sizes[name])[:1]
    if not names or not all(cell_of(name)[1] for name in names):
        return None
    struct = cell_of(names[0])[0]
    numbers = [cell_of(name)[1] for name in asked] or cells_of(variables, struct)
    channels = [name for name in reading.signals or () if name not in asked]
    contents = []
    for at, number in enumerate(numbers):
        own, settings = in_cell(variables, reading, struct, number)
        settings = settings.model_copy(update={"signals": asked[at : at + 1] + channels or None})
        contents.append(_read_plain(own, settings, is_matlab=True))
    if not reading.event_file and all(each.is_epochs and not each.labels for each in contents):
        return None  # each may be a class
    content = join(contents, "run", numbers)
    if len(numbers) > 1 and not asked:
        content.notes.append(
            f"The cells of {struct} are read as runs of one session. To read only some, list them "
            f"as in {setting('signals', names)}."
        )
    return content


def _read_parallel_cells(variables: Variables, reading: Reading, is_matlab: bool) -> Content | None:
    """The runs of a file whose signals, labels and positions each have a cell for every run."""
    variables = {name.removesuffix("{}"): array for name, array in variables.items()}
    update = {
        "signals": reading.signals and [name.removesuffix("{}") for name in reading.signals],
        "labels": reading.labels and reading.labels.replace("{}", ""),
        "onsets": reading.onsets and reading.onsets.replace("{}", ""),
    }
    reading = reading.model_copy(update=update)
    # Cells of equal shape were stacked when the file was loaded.
    stacks = {
        name: array
        for name, array in variables.items()
        if array is not None and array.size and (array.dtype.hasobject or array.ndim > 1)
    }

    def among_stacks(*given: str | None) -> list[str]:
        wanted = {name.partition(":")[0].casefold() for name in given if name}
        return [name for name in stacks if name.casefold() in wanted]

    asked = among_stacks(*reading.signals or ())
    names = asked or among_stacks(*usual_for(variables, "signals")) or list(stacks)
    if not names or len(asked) > 1:
        return None
    signal = max(names, key=lambda name: len(stacks[name]) * stacks[name][0].size)
    cells = {name: array for name, array in stacks.items() if len(array) == len(stacks[signal])}
    labels = among_stacks(*[reading.labels] if reading.labels else usual_for(variables, "labels"))
    if not any(name in cells and _are_runs(cells, signal, name, reading) for name in labels):
        used = [signal, *among_stacks(reading.labels, reading.onsets)]
        if uneven := [name for name in used if stacks[name].dtype.hasobject]:
            raise MibenchError(
                f"The cells of {uneven[0]} differ in shape. If they are runs, the signals and the "
                "labels must each have a cell for every run: name them with dataset.signals and "
                f"dataset.labels, among {overview(variables)}. {OWN_READER}"
            )
        return None
    contents = [
        _read_plain(variables | dict(zip(cells, run, strict=True)), reading, is_matlab)
        for run in zip(*cells.values(), strict=True)
    ]
    numbers = [str(at + 1) for at in range(len(contents))]
    content = join(contents, "run", numbers, OWN_READER)
    content.notes.append(f"The {len(numbers)} cells of {signal} are read as runs of one session.")
    return content


def _are_runs(cells: dict[str, np.ndarray], signal: str, label: str, reading: Reading) -> bool:
    """Whether each cell of the signals is a run with several labels, and not one trial."""
    first, labels = cells[signal][0], cells[label]
    if first.ndim < 2 or label == signal:
        return False
    if labels.dtype.hasobject or np.squeeze(labels).ndim > 2:
        return True
    has_column = ":" in (reading.labels or "")
    with suppress(MibenchError):
        decode_labels(labels)
        return False  # one-hot rows, or a column
    positions = [
        name
        for name, array in cells.items()
        if name != label and array.shape == labels.shape and array.dtype.kind in "iuf"
        if may_be_positions(array[0]) and array[0].min() < max(first.shape)
    ]
    if has_column and labels.shape[1] > 2 and usual_for(dict.fromkeys(positions), "onsets"):
        raise MibenchError(
            f"Each row of {label} belongs to a run, with its positions in {positions[0]}, so a "
            f"column would make one trial of each run. Set {setting('labels', label)}."
        )
    return not has_column and (bool(positions) or first.ndim == 3)


def _read_class_runs(variables: Variables, reading: Reading, is_matlab: bool) -> Content | None:
    """A continuous recording for each class, if dataset.signals names several that share cues."""
    names = [name for name in reading.signals or () if getattr(variables.get(name), "ndim", 0) == 2]
    if len(names) < 2 or not reading.labels:
        return None
    channels = [name for name in reading.signals or () if name not in names]
    contents = [
        _read_plain(variables, reading.model_copy(update={"signals": [name, *channels]}), is_matlab)
        for name in names
    ]
    if any(len(set(each.labels)) != 1 for each in contents):  # classes, and not mere cues
        return None
    content = join(contents, "run", names)
    label_by_variable(content, names, [len(each.labels) for each in contents])
    endings = [re.split(r"[._]", name)[-1] for name in names]
    if len(set(endings)) == len(names) and endings != names:
        content.aliases = dict(zip(names, endings, strict=True))
    content.layout, content.are_classes = f"arrays, with the signals in {', '.join(names)}", True
    return content


def _read_parts(variables: Variables, reading: Reading, is_matlab: bool) -> Content:
    """The one array of signals, or those of the training and the test part."""
    parts = split_parts(variables, reading)
    contents: list[Content] = []
    for own, settings in parts.values():
        if contents:  # a part without labels could not tell its axes
            settings = settings.model_copy(update={"axes": list(contents[0].axes)})
        contents.append(_read_plain(own, settings, is_matlab))
    if len(contents) == 1:
        return contents[0]
    return join(contents, "part", ["test" if part == "test" else "train" for part in parts])


def _read_plain(variables: Variables, reading: Reading, is_matlab: bool) -> Content:
    ch_names = _channel_names(variables, reading)
    channels = [*(ch_names or ()), *(reading.ch_names or ())]
    chosen = [name for name in reading.signals or () if _is_channel(name, channels, variables)]
    in_channel = bool(reading.labels and _is_channel(reading.labels, channels, variables))
    label = None if in_channel else label_name(variables, reading)
    labels = None if label is None else decode_labels(vector_of(variables, label), label)
    asked = [name for name in reading.signals or () if name not in chosen]
    names = signal_names(variables, asked, reading, is_labelled=labels is not None)
    arrays = [np.asarray(variables[name]) for name in names]

    n_chans = len(ch_names or reading.ch_names or ()) or None
    if n_chans == 1 and 1 not in arrays[0].shape and arrays[0].ndim == 2:
        arrays = [array[:, None] for array in arrays]  # MATLAB's reader drops axes of length 1
    faults: list[str] = []
    if arrays[0].ndim == 2 and len(reading.axes or ()) == 3:
        epochs, faults = unflatten(arrays[0], reading.axes or (), n_chans)
        arrays = [epochs]
    where = None
    if arrays[0].ndim == 2 and labels is not None and len(labels) != max(arrays[0].shape):
        where = _positions(variables, reading, label or "", len(labels), is_matlab)
    elif reading.onsets and not reading.event_file:
        raise MibenchError(
            "dataset.onsets needs a continuous recording and a label for each position. Name "
            "those with dataset.labels, or leave dataset.onsets out."
        )
    if arrays[0].ndim == 2 and not ch_names and n_chans not in arrays[0].shape:
        n_chans = None  # dataset.ch_names may leave out the rows that are no EEG
    n_labels = None if labels is None or where else len(labels)
    axes, notes = order_of(arrays, reading.axes, n_chans, n_labels, not is_matlab)
    signals, counts, _ = arrange(arrays, axes, n_chans, n_labels, not is_matlab)

    unit = usual_value(variables, "unit", needed=False)
    content = Content(
        signals=signals,
        sfreq=usual_number(variables, "sfreq"),
        ch_names=ch_names,
        microvolts=None if unit is None or unit.size != 1 else microvolts_in(str(unit.item())),
        tmin=usual_number(variables, "tmin"),
        notes=notes,
        faults=faults,
        layout=f"arrays, with the signals in {', '.join(names)}",
        axes=axes,
        chosen=chosen,
        label_source=f"the variable {label}" if label else "",
    )
    if unit is not None and 1 < unit.size == signals.shape[-2]:
        use_units(content, [microvolts_in(as_name(each)) for each in unit.ravel()], reading)
    _use_times(content, variables, reading)
    if labels is not None and content.is_epochs:
        content.labels = labels.tolist()
    elif labels is not None and where:
        set_events(content, labels, where, reading)
    elif labels is not None:
        set_sample_labels(content, labels, content.rate(reading))
    elif len(names) > 1:
        label_by_variable(content, names, counts)
    elif not content.is_epochs and not ch_names and len(reading.ch_names or ()) != len(signals):
        _take_board(content, reading)
    if labels is None:
        content.label_hints = _label_hints(variables, content)
    else:
        content.aliases = class_names(variables, label or "", labels)
    return content


def _channel_names(variables: Variables, reading: Reading) -> list[str] | None:
    """The file's own names for its channels, which MATLAB's toolboxes keep in `label`."""
    own = usual_value(variables, "ch_names", needed=reading.ch_names is None)
    if own is None:
        in_labels = (variables[name] for name in usual_for(variables, "labels"))
        own = next(filter(names_channels, in_labels), None)
    if own is None or own.dtype.kind not in "SU":
        return None
    return [as_name(name) for name in own.ravel()]


def class_names(variables: Variables, label: str, labels: np.ndarray) -> dict[str, str]:
    """The file's names for the codes in its variable `label`."""
    classes = usual_value(variables, "class_names", needed=False)
    if classes is None:
        return {}
    if np.squeeze(vector_of(variables, label)).ndim == 2:  # one-hot
        return name_codes(labels, classes, first_code=0)
    # Whether a vector counts from 0 or 1 shows only if every class occurs.
    if len(set(labels.tolist())) != classes.size:
        return {}
    return name_codes(labels, classes, first_code=0 if "0" in labels else 1)


def _is_channel(name: str, channels: list[str], variables: Variables) -> bool:
    """Whether a setting names a channel, and not a variable."""
    if name.partition(":")[0].casefold() in map(str.casefold, variables):
        return False
    return name.casefold() in map(str.casefold, channels) or bool(re.fullmatch(r"(ch)?\d+", name))


def _positions(
    variables: Variables, reading: Reading, label: str, n_labels: int, is_matlab: bool
) -> Positions | None:
    """Where the labels of a continuous recording lie, if a variable says so."""
    if reading.onsets:
        name = named(variables, reading.onsets, "dataset.onsets")
        return Positions(vector_of(variables, name), name, from_one=is_matlab)
    vectors = {name: vector_of(variables, name) for name in vector_names(variables, n_labels)}
    numbers = [name for name in vectors if name != label and vectors[name].dtype.kind in "iuf"]
    rising = [name for name in numbers if may_be_positions(vectors[name].ravel())]
    usual = [name for name in rising if name in usual_for(variables, "onsets")]
    if len(usual) == 1:
        return Positions(vectors[usual[0]], usual[0], from_one=is_matlab)
    if rising:
        raise MibenchError(
            f"It is continuous, and has {n_labels} labels. If their positions are in "
            f"{' or '.join(rising)}, set {choices('onsets', rising)}."
        )
    return None


def _label_hints(variables: Variables, content: Content) -> list[str]:
    names = vector_names(variables, len(content.signals) if content.is_epochs else None)
    vectors = {name: vector_of(variables, name) for name in names}
    return [n for n, v in vectors.items() if 1 < len(np.unique(v)) <= min(v.size / 2, 20)]


def _time_vectors(variables: Variables, n_times: int) -> list[tuple[str, np.ndarray, float]]:
    """The name, values and step of each vector of times, the one that best tells the start first.

    Those that begin below zero come first, counts of samples late, and `times` before `t`.
    """
    found = []
    for name in set(usual_for(variables, "times")) & set(vector_names(variables, n_times)):
        values = np.ravel(vector_of(variables, name))
        if values.dtype.kind in "iuf" and (np.diff(times := values.astype(float)) > 0).all():
            step = even_step(times) or float(times[-1] - times[0]) / (n_times - 1)
            rank = (times[0] >= 0, step == 1, -len(name.rpartition(".")[2]))
            found.append((rank, name, times, step))
    return [each[1:] for each in sorted(found, key=lambda each: each[:2])]


def _use_times(content: Content, variables: Variables, reading: Reading) -> None:
    """Take time zero, and the rate if it is not known, from a vector of the samples' times."""
    vectors = _time_vectors(variables, content.signals.shape[-1])
    if not vectors:
        return
    for name, times, step in vectors:
        per_second = 1000 if step > 1 / SLOWEST_RATE else 1
        if not (content.sfreq or reading.sfreq) and step != 1 and per_second / step >= SLOWEST_RATE:
            content.sfreq = round(per_second / step, 3)
            content.notes.append(f"The rate, {content.sfreq:g} Hz, comes from {name}.")
        if not content.is_epochs and step != 1 and content.clock is None:
            content.clock = times / per_second
    name, times, step = vectors[0]
    if others := [other for other, values, _ in vectors if not np.array_equal(values, times)]:
        content.notes.append(
            f"The times in {name} differ from those in {' and '.join(others)}, and {name} is used "
            "as the start. To use another variable, save the file with only that one."
        )
    firsts = np.full(len(content.signals) if content.is_epochs else 1, times[0] / step)
    use_start(content, firsts, name, reading, is_count=step == 1, are_epochs=content.is_epochs)


def _take_board(content: Content, reading: Reading) -> None:
    """Keep the EEG and read the markers, if the rows are those of a known board."""
    rows = content.signals
    device, roles = recognise_unnamed(len(rows), lambda at: rows[at].astype(float))
    if device is UNKNOWN or roles is None or content.chosen:
        return
    eeg = [at for at, role in enumerate(roles) if device.has("eeg", role)]
    content.signals, content.known_eeg = rows[eeg], range(len(eeg))
    content.layout, content.zero_is_off = device.name, device.zero_is_off
    content.left_out = [f"row {at + 1}" for at in range(len(rows)) if at not in eeg]
    if roles[-2] == "timestamp":
        content.clock = without_strays(rows[-2].astype(float))
    if not (content.sfreq or reading.sfreq):
        rate = device.rates[0] if content.clock is None else 1 / steps_of(content.clock).mean()
        content.sfreq = device.rate_near(rate, 0.02)
    names = [str(at + 1) for at in range(len(rows))]
    label = reading.labels or (names[-1] if roles[-1] != "other" else None)
    if label:
        markers = rows[position(names, label.removeprefix("ch"), "dataset.labels", "row")]
        set_sample_labels(content, decode_labels(markers), content.rate(reading))
        content.label_source = f"row {label}"


def _add_groups(content: Content, variables: Variables, reading: Reading) -> None:
    n_trials = len(content.signals)
    names = [
        name
        for name in vector_names(variables, n_trials)
        if ":" not in name or name in (reading.subject_column, reading.session_column)
    ]
    add_groups(content, names, lambda at: vector_of(variables, names[at]), reading)
    suggest_groups(content, {name: vector_of(variables, name) for name in names}, reading)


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
            f"valid number, or remove it and set dataset.{role}."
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
            "array of two or three axes with dataset.signals, and its labels with dataset.labels. "
            "If each class has an array, list them all, and name any vector of their cues with "
            f"dataset.labels. {OWN_READER}"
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
