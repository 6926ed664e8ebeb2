"""BibTeX for the data and methods that a report uses, from `papers/references.bib`."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from mibench.report.frozen import FOLDER
from mibench.report.latex import escape
from mibench.storage import digest

# By class, so that a member of an ensemble or a renamed config is cited too.
_OF_MODEL = {
    "CSP": ["blankertz2008"],
    "DeepConvNet": ["schirrmeister2017"],
    "EEGNet": ["lawhern2018"],
    "EEGSym": ["perezvelasco2022"],
    "EEGTCNet": ["ingolfsson2020"],
    "FBCNet": ["mane2021"],
    "FBCSP": ["ang2008"],
    "FBMSNet": ["liu2022"],
    "IncepEEGNet": ["riyad2020"],
    "MIN2Net": ["autthasan2022"],
    "MIN2NetV2": ["autthasan2022", "chaisaen2025"],
    "MSFBCNN": ["wu2019"],
    "SCCNet": ["wei2019"],
    "SFBCSP": ["zhang2015"],
    "SFCNN": ["miao2020"],
    "ShallowConvNet": ["schirrmeister2017"],
    "TangentSpace": ["barachant2012"],
    "TSMNet": ["kobler2022"],
    "WMB": ["wang_wmb"],
}


class Reference(NamedTuple):
    key: str
    bibtex: str


@cache
def known_references() -> dict[str, Reference]:
    entries = (FOLDER / "references.bib").read_text("utf-8").strip().split("\n\n")
    references = (Reference(re.split("[{,]", entry)[1], entry) for entry in entries)
    return {reference.key: reference for reference in references}


def cite(*keys: str) -> list[Reference]:
    return [known_references()[key] for key in keys]


def cite_model(model: dict[str, Any]) -> list[Reference]:
    module, _, name = model.get("_target_", "").rpartition(".")
    return cite(*_OF_MODEL.get(name, [])) if module.startswith("mibench.") else []


def cite_dataset(dataset: dict[str, Any]) -> list[Reference]:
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
    if found and len(found) == len(dois):
        return found
    key = f"data_{digest(citation)[:6]}"
    note = escape(re.sub("[{}]", "", citation))  # BibTeX counts even escaped braces
    return [Reference(key, f"@misc{{{key},\n  key = {{{key}}},\n  note = {{{note}}},\n}}")]


def as_bibtex(references: Iterable[Reference]) -> str:
    return "\n".join(f"{reference.bibtex}\n" for reference in dict.fromkeys(references))
