"""The papers' titles, settings and references, read from the files that README.md describes."""

import csv
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from mibench.report.forms import escape
from mibench.runs.store import read_yaml
from mibench.settings import Config
from mibench.storage import digest

Record = dict[str, str]
FOLDER = Path(__file__).parent
SETTINGS_FILE = FOLDER / "settings.yaml"
_WORDS: dict[str, dict[str, str]] = read_yaml(FOLDER / "titles.yaml")
DATASETS, TITLES, LOSS_RULES = _WORDS["datasets"], _WORDS["experiments"], _WORDS["loss_rules"]
PAPERS, PAPER_NOTES = _WORDS["papers"], _WORDS["paper_notes"]
CHOSEN_ON_TEST = _WORDS["chosen_on_test"]
TABLES: dict[str, Any] = _WORDS["tables"]


@cache
def records(name: str) -> list[Record]:
    return list(csv.DictReader((FOLDER / f"{name}.csv").read_text("utf-8").splitlines()))


def paper_overrides(record: Record) -> str:
    groups = [group for group in ("model", "recipe", "dataset", "protocol") if group in record]
    return " ".join(f"{group}={record[group]}" for group in groups)


@cache
def frozen_settings() -> dict[str, dict[str, Any]]:
    return read_yaml(SETTINGS_FILE)


def paper_config(record: Record) -> Config:
    """The configuration behind a published figure."""
    return _paper_config(paper_overrides(record), record["settings"])


@cache
def _paper_config(overrides: str, changes: str) -> Config:
    sections = dict(frozen_settings()[overrides])
    for change in changes.split():
        key, _, value = change.partition("=")
        section, name = key.split(".")
        sections[section] = sections.get(section, {}) | {name: yaml.safe_load(value)}
    return Config.parse_stored(sections)


class Citation(NamedTuple):
    key: str
    bibtex: str


@cache
def known_references() -> dict[str, Citation]:
    entries = (FOLDER / "references.bib").read_text("utf-8").strip().split("\n\n")
    references = (Citation(re.split("[{,]", entry)[1], entry) for entry in entries)
    return {reference.key: reference for reference in references}


def cite(*keys: str) -> list[Citation]:
    return [known_references()[key] for key in keys]


def cite_declared(citation: str) -> Citation:
    """One of a model's `citations`: a key of `references.bib`, a BibTeX entry, or plain text."""
    known, citation = known_references(), citation.strip()
    if citation in known:
        return known[citation]
    if not (entry := re.match(r"@\w+\s*\{\s*([\w:.+/-]+)\s*,", citation)):
        return _quoted("model", citation)
    key = entry[1]
    if key in known and known[key].bibtex != citation:  # BibTeX refuses a key with two entries
        key += f"_{digest(citation)[:6]}"
    return Citation(key, citation[: entry.start(1)] + key + citation[entry.end(1) :])


def cite_dataset(dataset: dict[str, Any]) -> list[Citation]:
    """By the DOIs in its `citation`. One that is not known here is quoted as it stands."""
    citation = str(dataset.get("citation") or "not stated")
    if citation == "not stated":
        return []
    dois = [doi.rstrip(".,;").lower() for doi in re.findall(r"10\.\d{4,}/\S+", citation)]
    found = [
        reference
        for doi in dois
        for reference in known_references().values()
        if f"doi = {{{doi}}}" in reference.bibtex.lower()
    ]
    return found if found and len(found) == len(dois) else [_quoted("data", citation)]


def _quoted(kind: str, citation: str) -> Citation:
    key = f"{kind}_{digest(citation)[:6]}"
    note = escape(re.sub("[{}]", "", citation))  # BibTeX counts even escaped braces
    return Citation(key, f"@misc{{{key},\n  key = {{{key}}},\n  note = {{{note}}},\n}}")


def as_bibtex(references: Iterable[Citation]) -> str:
    return "\n".join(f"{reference.bibtex}\n" for reference in dict.fromkeys(references))
