"""The settings behind the papers' figures, kept apart from `conf/`, which users may edit."""

import csv
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from mibench._identity.used import SECTIONS
from mibench.data.source import source_settings
from mibench.report.recipes import composed_config
from mibench.settings import Config

Record = dict[str, str]
FOLDER = Path(__file__).with_name("papers")
SETTINGS_FILE = FOLDER / "settings.yaml"


@cache
def records(name: str) -> list[Record]:
    return list(csv.DictReader((FOLDER / f"{name}.csv").read_text("utf-8").splitlines()))


def _overrides(record: Record) -> str:
    groups = [group for group in ("model", "recipe", "dataset", "protocol") if group in record]
    return " ".join(f"{group}={record[group]}" for group in groups)


@cache
def frozen_settings() -> dict[str, dict[str, Any]]:
    return yaml.safe_load(SETTINGS_FILE.read_text("utf-8"))


def paper_config(record: Record) -> Config:
    """The configuration behind a published figure."""
    sections = dict(frozen_settings()[_overrides(record)])
    for change in record["settings"].split():
        key, _, value = change.partition("=")
        section, name = key.split(".")
        sections[section] = sections.get(section, {}) | {name: yaml.safe_load(value)}
    return Config.parse_stored(sections)


def compose_papers() -> dict[str, dict[str, Any]]:
    """What `conf/` gives today for each paper's experiment, less the values at their defaults."""
    shown = [each for each in records("scores") if not each["obstacle"]] + records("complexity")
    experiments = {}
    for overrides in sorted(set(map(_overrides, shown))):
        config = composed_config(*overrides.split())
        sections = {name: each for name, each in config.digested().items() if name in SECTIONS}
        acting = source_settings(config.dataset)
        dataset = {key: value for key, value in config.dataset.items() if key in acting}
        experiments[overrides] = sections | {"dataset": dataset}
    return experiments


def freeze() -> None:
    # YAML writes an object once, and refers to it after that.
    first: dict[str, Any] = {}
    experiments = {
        overrides: {name: first.setdefault(repr(each), each) for name, each in sections.items()}
        for overrides, sections in compose_papers().items()
    }
    text = yaml.safe_dump(experiments, default_flow_style=None, sort_keys=False, width=96)
    SETTINGS_FILE.write_text(f"# Written by scripts/freeze_papers.py.\n{text}", "utf-8")
