"""Stored runs with given scores, and ways to read the report that they give."""

import json
import shlex
from functools import cache
from html.parser import HTMLParser

import pandas as pd
import pytest
import yaml

from mibench._recipes import store_recipes, todays_recipes
from mibench.cli import main
from mibench.config import load_config
from mibench.report.methods import methods_paragraph
from mibench.report.tables import write_sweep_tables
from mibench.runs.store import fold_folder
from mibench.settings import Config
from mibench.storage import digest

recipes = todays_recipes()
composed = cache(lambda overrides: load_config(overrides.split()))


def store(
    output_dir,
    scores,
    overrides="",
    changes=None,
    *,
    n_folds=1,
    trials=lambda fold: range(20),
    classes=("left", "right"),
    columns=lambda subject, fold: {},
    **info,
):
    """A run whose `scores[subject]` lists each finished fold's (test, validation) accuracy."""
    values = composed(overrides).model_dump(mode="json")
    for key, value in (changes or {}).items():
        section, _, name = key.rpartition(".")
        (values[section] if section else values)[name] = value
    folder = output_dir / "runs" / f"run_{digest([values, info])}"
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(
        yaml.safe_dump(Config.parse(values).model_dump(mode="json"))
    )
    description = {
        "format": 1,
        "folds": dict.fromkeys(scores, n_folds),
        "classes": classes,
        "class_counts": [1296, 1296],
        "ch_names": [f"E{number}" for number in range(20)],
        "identity": digest([str(output_dir), info.get("origins")]),
        "origins": {subject: subject for subject in scores},
        "marks": [],
        "notes": [],
        "provenance": {"time": "2020-01-01T00:00:00+00:00"},
    }
    (folder / "run.json").write_text(json.dumps(description | info))
    store_recipes([folder], recipes)
    for subject, folds in scores.items():
        for fold, (test, validation) in enumerate(folds):
            place, key = fold_folder(folder, subject, fold), {"subject": subject, "fold": fold}
            place.mkdir(parents=True)
            row = dict.fromkeys(["accuracy", "f1", "f1_macro", "balanced_accuracy", "auc"], test)
            row |= {"kappa": 2 * test - 1, "val_accuracy": validation, "val_log_loss": 1 - test / 9}
            row |= {"seed": values["seed"]} | columns(subject, fold)
            (place / "scores.json").write_text(json.dumps({"format": 1, "scores": key | row}))
            labels = [classes[trial % 2] for trial in trials(fold)]
            table = {"trial": trials(fold), "label": labels, "predicted": labels}
            pd.DataFrame(key | table).to_csv(place / "predictions.csv", index=False)
    return folder


def sweep(output_dir, cells, title="sweep", name=None):
    """Write the tables of `cells`, each (varied, a run's folder or an error), and read them."""
    rows = [
        {"varied": varied, "run": None, "error": run}
        if isinstance(run, str)
        else {"varied": varied, "run": run.name, "error": None}
        for varied, run in cells
    ]
    folder = output_dir / "sweeps" / digest([title, rows])
    folder.mkdir(parents=True)
    description = {"format": 1, "title": title, "name": name, "cells": rows}
    (folder / "sweep.json").write_text(json.dumps(description))
    write_sweep_tables(folder)
    return {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def attributes(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


ONE = {"1": [(0.7, 0.7)]}


def led_by(lead):
    return {str(s): [(0.5 + lead * s / 100, 0.5)] for s in range(1, 7)}


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Write the report without its figures, and return its tables."""
    monkeypatch.setattr("mibench.report.document.Document.figure", lambda *_: None)

    def write(*options):
        assert main(["report", str(tmp_path), "--details", "0", *options]) == 0
        return {file.stem: pd.read_csv(file) for file in tmp_path.glob("report/tables/*.csv")}

    return write


def text_of(results):
    return ". ".join(sentence.text for sentence in methods_paragraph(results))


def commands(output_dir, pattern):
    (file,) = output_dir.glob(f"report/methods/{pattern}.sh")
    lines = file.read_text("utf-8").splitlines()
    return [shlex.split(line) for line in lines if line.startswith("mibench")]
