"""Finding a study's files, and the subject, session and run of each."""

import os
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mibench.data.source import match_names, natural_order
from mibench.errors import MibenchError

MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz")
ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = MNE_SUFFIXES + ARRAY_SUFFIXES + TABLE_SUFFIXES
FIELDS = ("subject", "session", "run", "label")
_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.\w+")


@dataclass(frozen=True)
class Entry:
    """One file and its place in the study."""

    path: Path
    name: str  # relative to dataset.path
    subject: str = "1"
    session: str = "0"
    run: str = ""
    label: str | None = None
    position: str = ""  # orders the files of one run: the name, less any label


def suffix_of(path: Path | str) -> str | None:
    """The file's suffix in lower case, if it is that of a known format."""
    return next((suffix for suffix in SUFFIXES if str(path).lower().endswith(suffix)), None)


def discover(root: Path, pattern: str | None, task: str | None) -> tuple[list[Entry], list[str]]:
    """The study's files in recorded order, and notes on how they were chosen."""
    if root.is_file():
        return [Entry(root, root.name, run="0")], []
    if not root.is_dir():
        raise MibenchError(f"{root} does not exist. Set dataset.path to a folder of recordings.")
    found = _walk(root)
    if not found:
        raise MibenchError(
            f"{root} holds no recording ({', '.join(SUFFIXES)}). Set dataset.path to a folder "
            "that does."
        )
    if pattern:
        entries, notes = _by_pattern(found, pattern)
    elif (root / "dataset_description.json").exists():
        entries, notes = _by_bids(root, found, task), []
    else:
        entries, notes = _by_folders(found)
    return _in_order(entries), notes


def _walk(root: Path) -> list[Entry]:
    entries = []
    for folder, subfolders, names in os.walk(root, followlinks=True):
        subfolders[:] = [name for name in subfolders if not name.startswith((".", "__MACOSX"))]
        paths = [Path(folder, name) for name in names if suffix_of(name) and name[0] not in ".~"]
        arrays_and_fifs = [path for path in paths if suffix_of(path) in (".npy", ".fif")]
        secondary = {other for path in arrays_and_fifs for other in _companions(path)}
        for path in set(paths) - secondary:
            name = unicodedata.normalize("NFC", path.relative_to(root).as_posix())
            entries.append(Entry(path, name))
    return sorted(entries, key=lambda entry: entry.name)


def _stem(name: str) -> str:
    return re.sub(r"[-_](epo|raw)$", "", name[: -len(suffix_of(name) or "")])


def _by_folders(found: list[Entry]) -> tuple[list[Entry], list[str]]:
    # Beside other recordings, tables are lists of participants or events; .txt is mostly prose.
    chosen = (
        [entry for entry in found if suffix_of(entry.name) not in TABLE_SUFFIXES]
        or [entry for entry in found if suffix_of(entry.name) != ".txt"]
        or found
    )
    depths = {entry.name.count("/"): entry.name for entry in chosen}
    if len(depths) > 1 or max(depths) > 2:
        raise MibenchError(
            f"Cannot tell the subject and session of {' and '.join(depths.values())}. Lay the "
            "files out as <subject>/<session>.<ext>, or describe their names with dataset.pattern."
        )
    notes = _left_out(found, chosen, "Tables beside the recordings are not read")
    if 0 in depths and len(chosen) > 1:
        notes.append(
            "Each file is taken for a different subject. If a subject has several, say so with "
            "dataset.pattern, or that subject is on both sides of a split across subjects."
        )
    entries = []
    for entry in chosen:
        subject, session, run, *_ = [*_stem(entry.name).split("/"), "", ""]
        entries.append(replace(entry, subject=subject, session=session or "0", run=run))
    return entries, notes


def _by_bids(root: Path, found: list[Entry], task: str | None) -> list[Entry]:
    entities = {
        entry: dict(re.findall(r"([a-z]+)-([^_]+)_", entry.path.name))
        for entry in found
        if entry.name.startswith("sub-") and _BIDS_NAME.fullmatch(entry.path.name)
    }
    tasks = natural_order(each.get("task", "") for each in entities.values())
    if not tasks:
        raise MibenchError(f"The BIDS tree {root} holds no sub-*_eeg file. Check dataset.path.")
    if task is None and len(tasks) > 1:
        raise MibenchError(f"{root} holds the tasks {', '.join(tasks)}. Set dataset.task to one.")
    chosen = match_names([task], tasks, "dataset.task") if task else tasks
    return [
        replace(entry, subject=each["sub"], session=each.get("ses", "0"), run=each.get("run", ""))
        for entry, each in entities.items()
        if each.get("task", "") in chosen
    ]


def _by_pattern(found: list[Entry], pattern: str) -> tuple[list[Entry], list[str]]:
    regex, entries = _compile(pattern), []
    for entry in found:
        if match := regex.fullmatch(_stem(entry.name)) or regex.fullmatch(entry.name):
            fields: dict[str, Any] = match.groupdict()
            start, end = match.span("label") if "label" in fields else (0, 0)
            entries.append(replace(entry, position=entry.name[:start] + entry.name[end:], **fields))
    if not entries:
        raise MibenchError(
            f"No file matches dataset.pattern={pattern}. It must describe the whole name below "
            f"dataset.path, such as {found[0].name}."
        )
    suffixes = {suffix_of(entry.name) for entry in entries}
    alike = [entry for entry in found if suffix_of(entry.name) in suffixes]
    notes = _left_out(alike, entries, "Files that do not match dataset.pattern are not read")
    if "subject" not in regex.groupindex:
        notes.append("dataset.pattern has no {subject}, so all files are taken for one subject's.")
    return entries, notes


def _compile(pattern: str) -> re.Pattern[str]:
    if re.search(r"\{\w+\}\{\w+\}", pattern):
        raise MibenchError(
            f"dataset.pattern={pattern} does not say where one field ends and the next begins. "
            "Give one of them a width, as in {subject:2}."
        )
    text = unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./")
    regex = ""
    for token in re.split(r"(\{[^{}]*\}|\*\*/|\*)", text):
        if not token.startswith("{"):
            regex += {"**/": "(?:.*/)?", "*": "[^/]*"}.get(token, re.escape(token))
            continue
        name, _, width = token[1:-1].partition(":")
        if name not in FIELDS or not re.fullmatch(r"([1-9][0-9]*)?", width):
            raise MibenchError(
                f"dataset.pattern has the unknown field {token}. Use {{subject}}, {{session}}, "
                "{run} or {label}, with a width as in {subject:2} if need be."
            )
        body = f"[^/]{{{width}}}" if width else "[^/]+?"
        regex += f"(?P={name})" if f"<{name}>" in regex else f"(?P<{name}>{body})"
    if re.search(r"\{\w+\}\*|(?<!\*)\*\{\w+\}", text):
        raise MibenchError(
            f"dataset.pattern={pattern} does not say where a field ends and * begins. Put the "
            "character that parts them in between, or give a width, as in {subject:2}."
        )
    return re.compile(regex, re.IGNORECASE)


def _left_out(found: list[Entry], chosen: list[Entry], reason: str) -> list[str]:
    names = natural_order({entry.name for entry in found} - {entry.name for entry in chosen})
    return [f"{reason}: {len(names)}, such as {names[0]}."] if names else []


def _in_order(entries: list[Entry]) -> list[Entry]:
    """Sort by name, and give each file of a session a run name of its own."""
    texts = [(e.subject, e.session, e.run, e.position, e.name) for e in entries]
    rank = {text: at for at, text in enumerate(natural_order(t for row in texts for t in row))}

    def key(entry: Entry) -> tuple[int, ...]:
        # By the alphabet alone, `test` would come before `train` and `post` before `pre`.
        late = len(re.findall(r"test|eval|post|^e$", entry.session, re.IGNORECASE))
        rest = (entry.session, entry.run, entry.position, entry.name)
        return rank[entry.subject], late, *(rank[text] for text in rest)

    sharing = Counter(row[:3] for row in texts)
    return [
        replace(e, run=e.name if sharing[e.subject, e.session, e.run] > 1 else e.run or "0")
        for e in sorted(entries, key=key)
    ]


def bids_root(path: Path) -> Path | None:
    """The BIDS tree that a recording belongs to, if any."""
    roots = path.parents[2:4] if _BIDS_NAME.fullmatch(path.name) else ()
    return next((root for root in roots if (root / "dataset_description.json").exists()), None)


def labels_file(path: Path) -> Path | None:
    """The file with the labels of an .npy: `a_labels.npy` or `a_y.npy`; `y.npy` for `X.npy`."""
    swapped = [re.sub(r"(?<![A-Za-z])[Xx](?![A-Za-z])", y, path.stem) for y in ("y", "Y", "labels")]
    stems = [f"{path.stem}_labels", f"{path.stem}_y", *swapped]
    others = (path.with_stem(stem) for stem in stems if stem != path.stem)
    return next(filter(Path.exists, others), None)


def _companions(path: Path) -> list[Path]:
    """The files that hold the rest of a recording."""
    match suffix_of(path):
        case ".npy":
            return [other] if (other := labels_file(path)) else []
        case ".fif":
            parts: list[Path] = []
            while (part := path.with_stem(f"{path.stem}-{len(parts) + 1}")).exists():
                parts.append(part)
            return parts
        case ".set":
            own = path.with_suffix(".fdt")
            return [own] if own.exists() else sorted(path.parent.glob("*.[fF][dD][tT]"))
        case ".vhdr":
            named = re.findall(rb"(?im)^(?:Data|Marker)File=([^\r\n]+)", path.read_bytes())
            others = [path.parent / name.decode(errors="replace").strip() for name in named]
            others += [path.with_suffix(suffix) for suffix in (".eeg", ".vmrk")]
            return list(dict.fromkeys(filter(Path.exists, others)))
    return []


def files_read(path: Path) -> list[Path]:
    """A recording's file, and every other that is read with it."""
    files = [path, *_companions(path)]
    if root := bids_root(path):
        for folder in path.parents[: path.parents.index(root) + 1]:
            files += sorted([*folder.glob("[!.]*.tsv"), *folder.glob("[!.]*.json")])
    return list(filter(Path.exists, files))
