"""Released names of the report that the package no longer uses."""

from pathlib import Path
from typing import Any

from mibench._identity.model_spec import specs_of
from mibench._identity.used import Settings
from mibench._recipes import model_name
from mibench.config import CONF_DIR, load_config
from mibench.report.papers import Citation, cite_declared
from mibench.report.recipes import flat_settings
from mibench.runs.scores import AUC, BALANCED_ACCURACY, MAIN_METRICS
from mibench.runs.store import read_yaml
from mibench.settings import Config

Protocol = dict[str, Any]
SCORES = {metric.key: metric.header for metric in MAIN_METRICS}
UNBALANCED_SCORES = {metric.key: metric.header for metric in (BALANCED_ACCURACY, AUC)}


def _of_model(model: dict[str, Any]) -> Config:
    return Config(model=model, dataset={}, protocol={"name": "subject_dependent"})


MODELS = {
    file.stem: model_name(_of_model(read_yaml(file)["model"]))
    for file in sorted(CONF_DIR.glob("model/*.yaml"))
    if file.stem != "braindecode"
}


def is_built_in(config: Config) -> bool:
    return config.model.get("_target_", "").startswith("mibench.")


def cite_model(model: dict[str, Any]) -> list[Citation]:
    return list(map(cite_declared, specs_of(_of_model(model))[0].citations))


def composed_config(*overrides: str, config_dir: Path | None = None) -> Config:
    return load_config(overrides, config_dir)


def composed_settings(*overrides: str) -> Settings:
    return flat_settings(load_config(overrides))
