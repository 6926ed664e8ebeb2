"""Groups of subjects, such as patients and controls, from a column of `participants.tsv`."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mibench.data.files._readers.encoding import decode
from mibench.errors import MibenchError, did_you_mean
from mibench.report._joined import why_not_joined
from mibench.report.results import Result, grouped
from mibench.report.statistics import smallest_p
from mibench.report.wording import listed, named_subjects
from mibench.runs.scores import ALPHA

MOST_GROUPS = 6
NO_VALUE = ("", "n/a")  # as BIDS writes it


@dataclass(frozen=True)
class Groups:
    column: str
    file: Path
    members: dict[str, list[str]]  # the subjects of each group

    def split(self, values: pd.Series) -> dict[str, pd.Series]:
        """Of `values` by subject, those of each group that has any."""
        parts = {name: values[values.index.isin(own)] for name, own in self.members.items()}
        return {name: part for name, part in parts.items() if len(part)}

    def warnings(self, result: Result) -> list[str]:
        """Of its subjects that are in no group, and of groups that are too small for a test."""
        known = {subject for own in self.members.values() for subject in own}
        found = []
        if lost := [subject for subject in result.subjects.index if subject not in known]:
            found.append(
                f"Left out, since {self.file.name} gives no {self.column} for them: "
                f"{named_subjects(lost)}."
            )
        sizes = [len(own) for own in self.split(result.accuracy).values()]
        if len(sizes) > 1 and (p := smallest_p(sizes)) >= ALPHA:
            found.append(
                f"Groups of {listed(map(str, sizes))} subjects are too small to reach p < "
                f"{ALPHA:g}. Even scores that do not overlap give p = {p:.2g}."
            )
        return found


def dataset_of(result: Result) -> str:
    """Subjects of one name are one person only within a dataset."""
    return result.config.dataset.get("path") or result.title("dataset")


def read_groups(results: Sequence[Result], column: str, file: Path | None) -> dict[str, Groups]:
    """By dataset, from `file`, or else for each dataset whose folder has a `participants.tsv`."""
    found, titles = {}, dict.fromkeys(result.title("dataset") for result in results)
    if file and len(titles) > 1:
        remedy = "Choose one with --only."
        if reasons := why_not_joined([run for result in results for run in result.runs]):
            remedy = f"{reasons[0]} If these are different datasets, report each folder alone."
        raise MibenchError(
            "--participants describes one dataset's subjects, and the report has "
            f"{listed(titles)}. {remedy}"
        )
    for peers in grouped(results, dataset_of):
        if own := file or _in_data_folder(peers[0]):
            subjects = list(dict.fromkeys(name for each in peers for name in each.subjects.index))
            found[dataset_of(peers[0])] = _groups(own, column, subjects)
    if not found:
        raise MibenchError(
            f"--by {column} needs a table of participants, and no data folder of these runs has a "
            "participants.tsv. Name the table with --participants FILE."
        )
    return found


def _in_data_folder(result: Result) -> Path | None:
    if not (setting := result.config.dataset.get("path")):
        return None
    path = Path(setting).expanduser()
    files = (path.parent if path.is_file() else path).glob("*")
    return next((file for file in files if file.name.lower() == "participants.tsv"), None)


def _groups(file: Path, column: str, subjects: list[str]) -> Groups:
    header, *rows = _rows(file)
    names = [name.casefold() for name in header]
    if column.casefold() not in names:
        raise MibenchError(
            f"{file} has no column {column}.{did_you_mean(column, header)} Its columns are "
            f"{', '.join(header)}."
        )
    at = names.index(column.casefold())
    id_at = names.index("participant_id") if "participant_id" in names else 0
    rows = [row + [""] * len(header) for row in rows]
    ids = list(dict.fromkeys(row[id_at] for row in rows))
    own_ids = {subject: _ids_of(subject, ids) for subject in subjects}
    pairs = []
    for subject, own in own_ids.items():
        values = {row[at].casefold(): row[at] for row in rows if row[id_at] in own}
        if len(values) > 1 or (own and list(own_ids.values()).count(own) > 1):
            raise MibenchError(
                f"{file} is ambiguous for subject {subject}: see {listed(own)}. Give each subject "
                "one row, under the name that the report prints."
            )
        pairs += [(value, subject) for key, value in values.items() if key not in NO_VALUE]
    alike = grouped(pairs, lambda pair: pair[0].casefold())
    members = {own[0][0]: [subject for _, subject in own] for own in alike}
    if not any(own_ids.values()):
        raise MibenchError(
            f"The column {header[id_at]} of {file} names none of the subjects, such as "
            f"{listed(subjects[:3])}. Put their names into a column participant_id."
        )
    if not 2 <= len(members) <= MOST_GROUPS:
        raise MibenchError(
            f"--by needs 2 to {MOST_GROUPS} groups, and the column {header[at]} of {file} gives "
            f"{len(members)} for these subjects. Add a column that names each subject's group."
        )
    return Groups(header[at], file, dict(sorted(members.items())))


def _rows(file: Path) -> list[list[str]]:
    """The header and the other rows, as text."""
    try:
        text = decode(file.read_bytes(), None)[0].lstrip("\r\n")
        separator = max("\t;,", key=re.split("[\r\n]", text)[0].count)
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True))
    except (OSError, csv.Error, MibenchError) as error:
        raise MibenchError(
            f"{file} cannot be read ({error}). --participants needs a TSV or CSV file."
        ) from error
    if len(rows := [[cell.strip() for cell in row] for row in rows if any(row)]) < 2:
        raise MibenchError(f"{file} needs a row of column names, and a row for each subject.")
    return rows


def _ids_of(subject: str, ids: list[str]) -> list[str]:
    """Those that name `subject`. A bare number also stands for `01`, `S01` and `sub-01`."""

    def plain(name: str) -> str:
        return name.casefold().removeprefix("sub-")

    def is_number_of(number: str, name: str) -> bool:
        return number.isdecimal() and bool(re.fullmatch(rf"\D*0*{int(number)}", name))

    name = plain(subject)
    return [each for each in ids if plain(each) == name] or [
        each for each in ids if is_number_of(name, each) or is_number_of(plain(each), name)
    ]
