"""Finding a study's files, and the subject, session and run of each."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mibench.data.files._channels.names import shortened
from mibench.data.files._finding.sidecars import (
    ARRAY_SUFFIXES,
    BIDS_NAME,
    COMPRESSED_SUFFIXES,
    FOLDER_SUFFIXES,
    MNE_SUFFIXES,
    RECORDER_SUFFIXES,
    TABLE_SUFFIXES,
    is_recording,
    secondary_files,
    stem_of,
    suffix_of,
)
from mibench.data.files.content import OWN_READER
from mibench.data.source import match_names, natural_order
from mibench.errors import MibenchError

# BCI Competition IV and BNCI: A01T and A01E, or B0101T to B0105E.
_COMPETITION = re.compile(r"[ABS](?P<subject>\d\d)(?P<session>(?:\d\d)?[TE])\.(gdf|mat)")
_SUBJECT = re.compile(
    r"(?i)(?<![a-z])(?:sub-|(?:sub|subj|subject|participant|patient)[-_ ]?(?=\d))([a-z0-9]+?)"
    r"(?![0-9])(?=[^a-z]|ses|day|run|$)"
)
_SESSION = re.compile(r"(?i)(?<![a-z])(?:ses-([a-z0-9]+)|(?:ses|sess|session|day)[-_ ]?(\d+))")
_RUN = re.compile(r"(?i)(?<![a-z])run[-_ ]?(\d+)")
_PART = re.compile(r"(?i)(?<![a-z])(train|test|eval)")
# Of files that differ only in these suffixes, the first is read, unless one has another suffix.
_COPIES = (".parquet", ".easy", *COMPRESSED_SUFFIXES, *RECORDER_SUFFIXES)
TABLE_OF_SAMPLES_BYTES = 50_000  # a smaller table beside an XDF file is no export of it
_A_SUBJECT_A_FILE = (
    "Each file is assumed to be a different subject. If a subject has several files, describe "
    "their names with dataset.pattern. Otherwise, a protocol across subjects would train and test "
    "on the same person."
)
_BY_WORDS = (
    "Subjects, sessions and runs are taken from the words in the files' names, such as ses-01. To "
    "read the names in another way, set dataset.pattern."
)
_ONE_SUBJECT = (
    "dataset.pattern has no {subject}, so all files are assumed to come from one subject."
)

FIELDS = ("subject", "session", "run", "label")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


@dataclass(frozen=True)
class StudyFile:
    """One file and its place in the study."""

    path: Path
    name: str  # relative to dataset.path
    subject: str = "1"
    session: str = "0"
    run: str = ""
    label: str | None = None
    position: str = ""  # orders the files of one run: the name, less any label
    event_file: Path | None = None  # that of dataset.event_file
    is_shared: bool = False  # the file holds other subjects too
    fields: Mapping[str, str] = field(default_factory=dict, compare=False)  # as the name has them


# The files, notes on how they were chosen, and a note on what was assumed about their subjects.
_Chosen = tuple[list[StudyFile], list[str], str]


def discover(
    root: Path,
    pattern: str | None,
    task: str | None,
    event_file: str | None = None,
    subjects_in: Callable[[StudyFile], list[str]] = lambda _: [],
    any_format: bool = False,
) -> tuple[list[StudyFile], list[str]]:
    """The study's files in recorded order, and notes on how they were chosen.

    `subjects_in` names the subjects of a file that tells them apart itself. With `any_format`,
    every file that `pattern` matches is a recording.
    """
    if root.is_file() or (root.is_dir() and suffix_of(root) in FOLDER_SUFFIXES):
        entries = [StudyFile(root, root.name, fields=fields_of(root, pattern))]
        return _in_order(_completed(entries, root.parent, event_file, subjects_in)), []
    if not root.is_dir():
        raise MibenchError(f"{root} does not exist. Set dataset.path to a folder of recordings.")
    every = _walk(root)
    if any_format and not pattern and every:
        largest = max(every, key=lambda entry: entry.path.is_file() and entry.path.stat().st_size)
        stems = ["{subject}", "{subject}/{session}", "{subject}/**/*"]
        example = stems[min(largest.name.count("/"), 2)] + largest.path.suffix
        raise MibenchError(
            "dataset.reader takes the files that dataset.pattern matches. Set that, as in "
            f"'dataset.pattern={example}' for {largest.name}."
        )
    found = _recordings(every, pattern, any_format)
    if not found:
        seen = f", only {shortened([entry.name for entry in every], 8)}" if every else ""
        raise MibenchError(
            f"{root} holds no recording of a known format{seen}. Set dataset.path to a folder "
            f"that does. {OWN_READER}"
        )
    if event_file:
        found = _without_event_files(found, root, pattern, event_file)
    names = [entry.path.name for entry in found if entry.name.count("/") > 2]
    if pattern:
        entries, notes, assumed = _by_pattern(found, pattern)
    elif (root / "dataset_description.json").exists() or any(map(BIDS_NAME.fullmatch, names)):
        entries, notes, assumed = _by_bids(root, found, task), [], ""
    else:
        entries, notes, assumed = _by_folders(root, found, task)
    entries = entries if any_format else _without_copies(entries)
    entries = _completed(entries, root, event_file, subjects_in)
    shared = [entry.is_shared for entry in entries]
    if assumed and not all(shared):
        but = " This does not apply to files whose contents name their subjects."
        notes.append(assumed + but if any(shared) else assumed)
    return _in_order(entries), notes


def fields_of(path: Path, pattern: str | None) -> dict[str, str]:
    """The fields of `pattern` in the end of a path, wherever that lies."""
    regex = compile_pattern(pattern or "*")
    for start in range(len(path.parts) - 1, 0, -1):
        name = "/".join(path.parts[start:])
        if match := _match(regex, name):
            return match.groupdict()
    return {}


def has_known_order(entries: list[StudyFile]) -> bool:
    """False if files of different classes have the same numbers, so that each counts its own."""
    classes: dict[tuple[str | int, ...], set[str | None]] = {}
    for entry in entries:
        numbers = map(int, re.findall(r"\d+", entry.position))
        classes.setdefault((entry.session, *numbers), set()).add(entry.label)
    return all(len(labels) == 1 for labels in classes.values())


def _walk(root: Path) -> list[StudyFile]:
    paths: list[Path] = []
    for folder, subfolders, names in os.walk(root, followlinks=True):
        whole = [name for name in subfolders if suffix_of(name) in FOLDER_SUFFIXES]
        hidden = [name for name in subfolders if name.startswith((".", "__MACOSX"))]
        subfolders[:] = [name for name in subfolders if name not in whole + hidden]
        paths += [Path(folder, name) for name in names + whole if name[0] not in ".~"]
    entries = [
        StudyFile(path, unicodedata.normalize("NFC", path.relative_to(root).as_posix()))
        for path in paths
    ]
    return sorted(entries, key=lambda entry: entry.name)


def _recordings(every: list[StudyFile], pattern: str | None, any_format: bool) -> list[StudyFile]:
    """The files of known formats, or those that the pattern matches if none of them is known."""
    found = [entry for entry in every if is_recording(entry.path)]
    if pattern:
        regex = compile_pattern(pattern)
        matched = [entry for entry in every if _match(regex, entry.name)]
        if any_format or (matched and set(matched).isdisjoint(found)):
            found = matched or every
    secondary = {other for entry in found for other in secondary_files(entry.path)}
    return [entry for entry in found if entry.path not in secondary]


def _without_event_files(
    found: list[StudyFile], root: Path, pattern: str | None, template: str
) -> list[StudyFile]:
    named = set()
    for entry in found:
        fields = fields_of(entry.path, pattern) if pattern else _in_folders(entry).fields
        with suppress(MibenchError):  # raised again if the file proves to be a recording
            events = event_file_of(entry.path, template, fields, root).resolve()
            if events != entry.path.resolve():
                named.add(events)
    return [entry for entry in found if entry.path.resolve() not in named] or found


def _without_copies(entries: list[StudyFile]) -> list[StudyFile]:
    """Leave out a recorder's own file, or a compressed one, where its export lies beside it."""

    def rank(entry: StudyFile) -> int:
        return _COPIES.index(suffix) if (suffix := suffix_of(entry.name)) in _COPIES else -1

    best = {_stem(entry.name): rank(entry) for entry in sorted(entries, key=rank, reverse=True)}
    return [entry for entry in entries if rank(entry) == best[_stem(entry.name)]]


def _completed(
    entries: list[StudyFile],
    root: Path,
    event_file: str | None,
    subjects_in: Callable[[StudyFile], list[str]],
) -> list[StudyFile]:
    """The entries with their files of events, and one for each subject of a file."""
    completed = []
    for entry in entries:
        if event_file:
            events = event_file_of(entry.path, event_file, entry.fields, root)
            entry = replace(entry, event_file=events)
        subjects = subjects_in(entry)
        # Where the files are not the subjects, they are the sessions.
        is_session = subjects and entry.session == "0" and len({e.subject for e in entries}) > 1
        session = entry.subject if is_session else entry.session
        shares = [replace(entry, subject=s, session=session, is_shared=True) for s in subjects]
        completed += shares or [entry]
    return completed


def _stem(name: str) -> str:
    return re.sub(r"[-_](epo|raw)$", "", name[: len(name) - len(suffix_of(name) or "")])


def _match(regex: re.Pattern[str], name: str) -> re.Match[str] | None:
    """A pattern may leave out the suffix."""
    return regex.fullmatch(_stem(name)) or regex.fullmatch(name)


def _by_folders(root: Path, found: list[StudyFile], task: str | None) -> _Chosen:
    def of(*suffixes: str) -> list[StudyFile]:
        return [entry for entry in found if suffix_of(entry.name) in suffixes]

    # Beside other recordings, tables are lists of participants or events; .txt is mostly prose.
    large = [e for e in of(*TABLE_SUFFIXES) if e.path.stat().st_size > TABLE_OF_SAMPLES_BYTES]
    recorded = [] if large else of(*RECORDER_SUFFIXES)
    tables = of(*(suffix for suffix in TABLE_SUFFIXES if not suffix.startswith(".txt")))
    chosen = of(*MNE_SUFFIXES, *ARRAY_SUFFIXES) or recorded or tables or of(*TABLE_SUFFIXES)
    notes = _left_out(found, chosen, "Files in other formats next to the recordings are not read")
    if named := _by_competition(chosen):
        return named, notes, ""
    if named := _by_words(_without_copies(chosen)):
        return _of_task(root, named, task), notes, _BY_WORDS
    depths = {entry.name.count("/"): entry.name for entry in chosen}
    if len(depths) > 1 or max(depths) > 2:
        raise MibenchError(
            f"Cannot tell the subject and session of {' and '.join(depths.values())}. Lay the "
            "files out as <subject>/<session>.<ext>, or describe their names with dataset.pattern."
        )
    assumed = _A_SUBJECT_A_FILE if 0 in depths and len(chosen) > 1 else ""
    return list(map(_in_folders, chosen)), notes, assumed


def _in_folders(entry: StudyFile) -> StudyFile:
    return _placed(entry, dict(zip(FIELDS[:3], _stem(entry.name).split("/"), strict=False)))


def _placed(entry: StudyFile, fields: dict[str, Any]) -> StudyFile:
    return replace(entry, fields=fields, **fields)


def _by_words(found: list[StudyFile]) -> list[StudyFile]:
    """The files by words such as `sub-01` and `session2`, if a subject would else be several."""
    entries, tops = [], set()
    for entry in found:
        name = _stem(entry.name)
        top = name.partition("/")[0]
        if top != name and not _SESSION.fullmatch(top):
            return []
        subject, run = _SUBJECT.search(name), _RUN.search(name)
        session = _SESSION.search(name) or _PART.search(name)
        rest = _RUN.sub("", _SESSION.sub("", name)).strip("-_ /")
        fields = {
            "subject": subject[1] if subject else rest or "1",
            "session": session[session.lastindex or 0] if session else "0",
            "run": run[1] if run else "",
        }
        entries.append(_placed(entry, fields))
        tops.add((fields["subject"], top))
    return entries if len(tops) > len({entry.subject for entry in entries}) else []


def _by_competition(found: list[StudyFile]) -> list[StudyFile]:
    """The files by the names of BCI Competition IV and BNCI, if a subject has a T and an E file."""
    matches = [_COMPETITION.fullmatch(entry.name) for entry in found]
    entries = [
        _placed(e, match.groupdict()) for e, match in zip(found, matches, strict=True) if match
    ]
    trained, tested = ({e.subject for e in entries if e.session[-1] == end} for end in "TE")
    if len(entries) < len(found) or not trained & tested:
        return []
    if suffix_of(found[0].name) == ".mat":
        from scipy.io import whosmat

        with suppress(Exception):  # labs give their own exports such names too
            if [kind for *_, kind in whosmat(found[0].path)] in (["cell"], ["struct"]):
                return entries
        return []
    return entries


def _by_bids(root: Path, found: list[StudyFile], task: str | None) -> list[StudyFile]:
    entities = {
        entry: dict(re.findall(r"([a-z]+)-([^_]+)_", entry.path.name))
        for entry in found
        if entry.name.startswith("sub-") and BIDS_NAME.fullmatch(entry.path.name)
    }
    if not entities:
        raise MibenchError(f"The BIDS tree {root} holds no sub-*_eeg file. Check dataset.path.")
    entries = [
        _placed(
            entry,
            {"subject": each["sub"], "session": each.get("ses", "0"), "run": each.get("run", "")},
        )
        for entry, each in entities.items()
    ]
    return _of_task(root, entries, task)


def _of_task(root: Path, entries: list[StudyFile], task: str | None) -> list[StudyFile]:
    named = ["".join(re.findall(r"_task-([^_.]+)", entry.path.name)) for entry in entries]
    tasks = natural_order(named)
    if task is None and len(tasks) > 1:
        raise MibenchError(f"{root} holds the tasks {', '.join(tasks)}. Set dataset.task to one.")
    chosen = match_names([task], tasks, "dataset.task") if task else tasks
    return [entry for entry, name in zip(entries, named, strict=True) if name in chosen]


def _by_pattern(found: list[StudyFile], pattern: str) -> _Chosen:
    regex, entries = compile_pattern(pattern), []
    for entry in found:
        if match := _match(regex, entry.name):
            fields: dict[str, Any] = match.groupdict()
            start, end = match.span("label") if "label" in fields else (0, 0)
            position = entry.name[:start] + entry.name[end:]
            entries.append(_placed(replace(entry, position=position), fields))
    if not entries:
        raise MibenchError(
            f"No file matches dataset.pattern={pattern}. It must describe the whole name below "
            f"dataset.path, such as {found[0].name}."
        )
    suffixes = {suffix_of(entry.name) for entry in entries}
    alike = [entry for entry in found if suffix_of(entry.name) in suffixes]
    notes = _left_out(alike, entries, "Files that do not match dataset.pattern are not read")
    return entries, notes, "" if "subject" in regex.groupindex else _ONE_SUBJECT


def _left_out(found: list[StudyFile], chosen: list[StudyFile], reason: str) -> list[str]:
    names = natural_order({entry.name for entry in found} - {entry.name for entry in chosen})
    return [f"{reason}: {len(names)}, such as {names[0]}."] if names else []


def _in_order(entries: list[StudyFile]) -> list[StudyFile]:
    """Sort by name, and give each file of a session a run name of its own."""
    texts = [(e.subject, e.session, e.run, e.position, e.name) for e in entries]
    rank = {text: at for at, text in enumerate(natural_order(t for row in texts for t in row))}

    def key(entry: StudyFile) -> tuple[int, ...]:
        # By the alphabet alone, `test` would come before `train` and `post` before `pre`.
        late = len(re.findall(r"test|eval|post|^e$", entry.session, re.IGNORECASE))
        rest = (entry.session, entry.run, entry.position, entry.name)
        return rank[entry.subject], late, *(rank[text] for text in rest)

    sharing = Counter(row[:3] for row in texts)

    def run_of(entry: StudyFile) -> str:
        if sharing[entry.subject, entry.session, entry.run] > 1:
            return entry.name
        return entry.run or "0"

    return [replace(entry, run=run_of(entry)) for entry in sorted(entries, key=key)]


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression for whole names, with a group for each field."""
    if re.search(r"\{\w+\}\{\w+\}", pattern):
        raise MibenchError(
            f"dataset.pattern={pattern} does not say where one field ends and the next begins. "
            "Give one of them a width, as in {subject:2}."
        )
    text = unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./")
    if re.search(r"\{\w+\}\*|(?<!\*)\*\{\w+\}", text):
        raise MibenchError(
            f"dataset.pattern={pattern} does not say where a field ends and * begins. Put the "
            "separating character between them, or give a width, as in {subject:2}."
        )
    regex = ""
    for token in re.split(r"(\{[^{}]*\}|\[!?\w[\w-]*\]|\*\*/|\*|\?)", text):
        if token.startswith("{"):
            regex += _field(token, regex)
        elif re.fullmatch(r"\[!?\w[\w-]*\]", token):
            # Brackets also stand for themselves, as in OpenViBE's names.
            regex += f"(?:{_one_of(token)}|{re.escape(token)})"
        else:
            regex += _WILDCARDS.get(token, re.escape(token))
    return re.compile(regex, re.IGNORECASE)


def _one_of(token: str) -> str:
    characters = token.replace("[!", "[^/")
    try:
        return re.compile(characters).pattern
    except re.error:  # no range of characters, so it can only be meant as it stands
        return re.escape(token)


def _field(token: str, before: str) -> str:
    name, _, form = token[1:-1].partition(":")
    if name not in FIELDS or not ("|" in form or re.fullmatch(r"([1-9][0-9]*)?", form)):
        raise MibenchError(
            f"dataset.pattern has the unknown field {token}. Use {{subject}}, {{session}}, {{run}} "
            "or {label}, with a width as in {subject:2} if necessary."
        )
    if f"<{name}>" in before:
        return f"(?P={name})"
    if "|" in form:
        return f"(?P<{name}>{'|'.join(map(re.escape, form.split('|')))})"
    return f"(?P<{name}>[^/]{{{form}}})" if form else f"(?P<{name}>[^/]+?)"


def event_file_of(path: Path, template: str, fields: Mapping[str, str], root: Path) -> Path:
    """The file that `template` names for a recording: beside it, or else below `root`."""
    values = {**fields, "stem": stem_of(path)}

    def fill(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise MibenchError(
                f"dataset.event_file has the field {match[0]}, which the name {path.name} does "
                f"not give. Use {', '.join(f'{{{name}}}' for name in values)}, or add it to "
                "dataset.pattern."
            )
        return values[match[1]]

    name = re.sub(r"\{(\w+)(?::[^{}]*)?\}", fill, template.replace("\\", "/"))
    places = [folder / Path(name).expanduser() for folder in (path.parent, root)]
    return next(filter(Path.is_file, places), places[0])
