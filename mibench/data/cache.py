"""A study's trials, prepared a subject at a time and mapped into memory."""

import logging
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from mibench.data.channels import pick_channels
from mibench.data.source import Source, match_names, natural_order
from mibench.data.subject import Record, check_alike, prepare_subject
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.settings import Preprocess
from mibench.storage import atomic, digest, read_json, write_json

# Raise this with any change to what a source or the preprocessing yields.
CACHE_FORMAT = 2

log = logging.getLogger(__name__)


def load_trials(
    source: Source, steps: Preprocess, cache_dir: Path, subjects: Sequence[str] | None = None
) -> Trials:
    """The trials of `subjects` (default: all). Only what `cache_dir` lacks is computed."""
    known = source.subjects()
    chosen = known if subjects is None else match_names(subjects, known, "subjects")
    source.fetch(chosen)
    recipe = [
        CACHE_FORMAT,
        [version(library) for library in ("mne", "moabb", "scipy")],
        type(source).__name__,
        source.model_dump(mode="json"),
        steps.model_dump(mode="json"),
    ]
    folders = {}
    for number, subject in enumerate(chosen, start=1):
        key = digest([recipe, subject, [_stamp(file) for file in source.files(subject)]])
        folders[subject] = cache_dir / "subjects" / key
        if not folders[subject].exists():
            log.info("Preparing subject %s (%d of %d)", subject, number, len(chosen))
            _store(folders[subject], *prepare_subject(source, subject, steps))
    return _assemble(source, steps, folders, cache_dir)


def _stamp(file: Path) -> list[str]:
    status = file.stat()
    return [str(part) for part in (file, status.st_size, status.st_mtime_ns, status.st_ctime_ns)]


def _store(folder: Path, signals: np.ndarray, record: Record) -> None:
    with atomic(folder) as draft:
        write_json(draft / "record.json", record)
        np.save(draft / "signals.npy", signals)


def _assemble(
    source: Source, steps: Preprocess, folders: dict[str, Path], cache_dir: Path
) -> Trials:
    records = {subject: read_json(folder / "record.json") for subject, folder in folders.items()}
    first = next(iter(records.values()))

    def column(name: str) -> list[Any]:
        return [value for record in records.values() for value in record["columns"][name]]

    _check_distinct(column("fingerprint"), column("file"))
    counts = [len(record["columns"]["label"]) for record in records.values()]
    classes = source.class_names() or natural_order(column("label"))
    if len(classes) < 2:
        raise MibenchError(
            f"Every trial has the class {classes[0]}, so there is nothing to decode. Name at least "
            "two classes in the dataset's settings."
        )
    path = cache_dir / "studies" / f"{digest([folder.name for folder in folders.values()])}.npy"
    if not path.exists():
        _concatenate(path, list(folders.values()), list(records.values()), sum(counts))
    described = [column(name) for name in ("label", "session", "run", "is_test", "trial")]
    contents = [[subject, record["content"]] for subject, record in records.items()]
    return Trials(
        signals=np.load(path, mmap_mode="r"),
        labels=np.array([classes.index(label) for label in column("label")]),
        subject=np.repeat(list(records), counts),
        session=np.array(column("session")),
        run=np.array(column("run")),
        is_test=np.array(column("is_test")),
        trial=np.array(column("trial")),
        recording=np.array(column("recording")),
        onset=np.array(column("onset")),
        sfreq=steps.sfreq,
        tmin=steps.tmin,
        ch_names=first["ch_names"],
        classes=classes,
        recorded_sfreq=min(record["sfreq"] for record in records.values()),
        all_ch_names=first["all_ch_names"],
        eog=first["eog"],
        origins={subject: record["origin"] for subject, record in records.items()},
        identity=digest([contents, described, classes, first["ch_names"]]),
        simulated=source.simulated,
        notes=list(dict.fromkeys(note for each in records.values() for note in each["notes"])),
    )


def _concatenate(path: Path, folders: list[Path], records: list[Record], n_trials: int) -> None:
    """Join the subjects' arrays on disk, holding one in memory at a time."""
    template = np.load(folders[0] / "signals.npy", mmap_mode="r")
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_trials, *template.shape[1:])}
    with atomic(path) as draft, draft.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for folder, record in zip(folders, records, strict=True):
            signals = np.load(folder / "signals.npy")
            check_alike(records[0], record, [template], signals)
            picks = pick_channels(records[0]["ch_names"], record["ch_names"], record["name"])
            file.write(signals[:, picks].tobytes())


def _check_distinct(fingerprints: list[str], files: list[str]) -> None:
    seen: dict[str, str] = {}
    for fingerprint, file in zip(fingerprints, files, strict=True):
        if fingerprint in seen:
            place = (
                f"twice in {file}"
                if seen[fingerprint] == file
                else (f"in both {seen[fingerprint]} and {file}")
            )
            raise MibenchError(
                f"The same trial is {place}, which would leak between training and test. Remove "
                "the copy, or leave its file out with dataset.pattern or subjects=[...]."
            )
        seen[fingerprint] = file
