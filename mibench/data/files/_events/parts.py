"""Files that hold several subjects, sessions or runs, or a training and a test part."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mibench.data.files._channels.names import GROUPS, Kind, kind_of, position
from mibench.data.files._events.labels import as_names, changes
from mibench.data.files.content import Content, Reading, setting
from mibench.data.source import natural_order
from mibench.errors import MibenchError

Place = dict[str, str]  # a part's subject, session, part and run, as far as its file says
_TEST = re.compile(r"(?i)test(ing)?|eval(uation)?")
_IDENTIFIER = re.compile(r"(?i)ids?|no|nr|#")
_TRAIN = re.compile(r"(?i)train(ing)?|val(id|idation)?|dev")


def add_groups(
    content: Content, names: Sequence[str], values_of: Callable[[int], np.ndarray], reading: Reading
) -> list[int]:
    """Note the subject, session and part of each row. Returns the columns that tell them."""
    used = []
    for group, role in GROUPS.items():
        given = reading.group_column(group)
        columns = [at for at, name in enumerate(names) if role.fullmatch(name.rpartition(".")[2])]
        if given is not None:
            columns = [position(names, given, f"dataset.{group}_column")] if given else []
        for at in columns:
            values = _filled(as_names(values_of(at)))
            if group == "part":
                values = _as_parts(values, names[at])
            if names[at] == reading.labels or (len(set(values.tolist())) < 2 and not given):
                continue
            if not values[0]:
                raise MibenchError(
                    f"Its {names[at]} is empty at the start. Fill it in, or set "
                    f"dataset.{group}_column=false."
                )
            content.groups[group] = values
            content.group_sources[group] = names[at]
            used.append(at)
            break
    return used


def suggest_groups(content: Content, unused: Mapping[str, np.ndarray], reading: Reading) -> None:
    """Tell of a column of unknown name that parts the trials into blocks, as subjects would."""
    if reading.subject_column is not None or "subject" in content.groups:
        return
    for name, values in unused.items():
        is_unknown = kind_of(name) is Kind.UNKNOWN or _IDENTIFIER.fullmatch(name)
        if not is_unknown or name in (reading.labels, reading.session_column):
            continue
        blocks = values.ravel()[changes(values.ravel())].tolist()
        if 1 < len(blocks) == len(set(blocks)) <= len(content.labels) / 2:
            content.faults.append(
                f"Its trials are assumed to come from one subject, although {name} divides them "
                f"into {len(blocks)} blocks. If those are subjects, set "
                f"{setting('subject_column', name)}; if sessions, "
                f"{setting('session_column', name)}."
            )


def _filled(values: np.ndarray) -> np.ndarray:
    """An empty cell continues the one above it."""
    return values[np.maximum.accumulate(np.where(values != "", np.arange(len(values)), 0))]


def _as_parts(values: np.ndarray, name: str) -> np.ndarray:
    distinct = set(values.tolist())
    if name.lower().endswith("test") and distinct <= {"0", "1"}:
        return np.where(values == "1", "test", "train")
    tested = [value for value in distinct if _TEST.fullmatch(value)]
    if not all(map(_TRAIN.fullmatch, distinct - set(tested))):
        return values[:0]
    return np.where(np.isin(values, tested), "test", "train")


def join(
    contents: Sequence[Content],
    group: str,
    names: Sequence[str],
    remedy: str = "Name the one to read with dataset.signals.",
) -> Content:
    """The contents one after the other, each marked as that part or run of the whole."""
    first, axis = contents[0], 0 if contents[0].is_epochs else -1
    shapes = {tuple(np.delete(each.signals.shape, axis)) for each in contents}
    if len(shapes) > 1 or len({(e.sfreq, e.tmin, *(e.ch_names or ())) for e in contents}) > 1:
        raise MibenchError(
            f"Its parts {', '.join(names)} differ in channels, rate or times. {remedy}"
        )
    meanings = {pair for each in contents if each.labels for pair in each.aliases.items()}
    if len(meanings) > len(dict(meanings)):  # a code stands for other classes in other parts
        contents = [
            replace(each, labels=[each.aliases.get(code, code) for code in each.labels], aliases={})
            for each in contents
        ]
    sizes = [each.signals.shape[axis] for each in contents]
    labels, rejected, onsets, bad_spans = [], [], [], []
    for each, start in zip(contents, np.cumsum([0, *sizes]), strict=False):
        own = each.labels
        if each.is_epochs and not own:
            own = [""] * len(each.signals)
        labels += own
        rejected.append(np.zeros(len(own), bool) if each.rejected is None else each.rejected)
        onsets.append(each.onsets + start)
        bad_spans += _shifted(each.bad_spans, start / (each.sfreq or 1.0))
    shared = set.intersection(*(set(each.groups) for each in contents))
    groups = {key: np.concatenate([each.groups[key] for each in contents]) for key in shared}
    lengths = [each.lengths for each in contents if each.lengths is not None]
    positions = [each.positions for each in contents if each.positions is not None]
    return replace(
        next((each for each in contents if each.labels), first),
        signals=np.concatenate([each.signals for each in contents], axis=axis),
        labels=labels,
        onsets=np.concatenate(onsets),
        lengths=np.concatenate(lengths) if len(lengths) == len(contents) else None,
        rejected=np.concatenate(rejected),
        bad_spans=bad_spans,
        ordered=all(each.ordered for each in contents),
        positions=np.concatenate(positions) if len(positions) == len(contents) else None,
        clock=None,
        faults=[fault for each in contents for fault in each.faults],
        groups=groups | {group: np.repeat(names, sizes)},
    )


def _shifted(spans: Sequence[tuple[float, float]], seconds: float) -> list[tuple[float, float]]:
    return [(start + seconds, end + seconds) for start, end in spans]


def starts_of(content: Content) -> np.ndarray:
    """The epochs or samples at which a subject, session, part or run begins."""
    return np.unique(np.concatenate([[0], *map(changes, content.groups.values())]))


def divide(content: Content, subject: str | None, sfreq: float) -> Iterator[tuple[Place, Content]]:
    """The parts of a file in recorded order; if `subject` is given, only theirs."""
    if not content.groups:
        yield {}, content
        return
    starts = starts_of(content)
    ends = [*starts[1:], content.signals.shape[0 if content.is_epochs else -1]]
    stretches = []
    for start, end in zip(starts, ends, strict=True):
        place = {group: str(values[start]) for group, values in content.groups.items()}
        if subject in (None, place.get("subject")):
            stretches.append((place, start, end))
    if not content.is_epochs:
        for place, start, end in stretches:
            yield place, _stretch(content, start, end, sfreq)
        return
    members: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for place, start, end in stretches:
        members.setdefault(tuple(place.items()), []).extend(range(start, end))
    places = [dict(key) for key in members]
    if len(places) < len(stretches):  # shuffled, so the stored order says nothing
        content = replace(content, ordered=False)
        order = natural_order(place.get("session", "") for place in places)
        places.sort(key=lambda place: order.index(place.get("session", "")))
    for place in places:
        chosen = np.array(members[tuple(place.items())])
        yield place, _part(content, content.signals[chosen], chosen if content.labels else None)


def _stretch(content: Content, start: int, end: int, sfreq: float) -> Content:
    events = np.flatnonzero((content.onsets >= start) & (content.onsets < end))
    part = _part(content, content.signals[:, start:end], events)
    part.onsets = content.onsets[events] - start
    part.bad_spans = _shifted(content.bad_spans, -start / sfreq)
    return part


def _part(content: Content, signals: np.ndarray, events: np.ndarray | None) -> Content:
    part = replace(content, signals=signals, groups={}, notes=list(content.notes))
    if events is not None:
        part.labels = [content.labels[at] for at in events]
        for name in ("lengths", "positions", "rejected"):
            if (values := getattr(content, name)) is not None:
                setattr(part, name, values[events])
    return part


def check_one_subject(content: Content) -> None:
    """Refuse to pool subjects that the quick look at the file did not show."""
    if "subject" in content.groups:
        name = content.group_sources["subject"]
        raise MibenchError(
            f"Its {name} seems to identify several subjects. Set "
            f"{setting('subject_column', name)}, or else dataset.subject_column=false."
        )
