"""From command-line overrides to checked configs. The only module that knows Hydra."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from mibench.errors import MibenchError, did_you_mean
from mibench.settings import Config, Section

# The wheel carries conf/ inside the package; a checkout has it beside it.
CONF_DIR = next(
    folder / "conf" for folder in Path(__file__).resolve().parents[:2] if (folder / "conf").is_dir()
)
GROUPS = ("model", "dataset", "protocol", "loss", "recipe", "experiment", "launcher")
WITHIN_SUBJECT = ("subject_dependent", "kfold", "holdout")
TRANSFER_SETS = ("physionet", "openbmi", "kaya2018", "stieger2021")
_PATH_KEY = re.compile(r"(path|dir|pattern|uri)$")


def _schema() -> dict[str, Any]:
    """Every key with its default, so that Hydra refuses any other."""
    schema: dict[str, Any] = {"sweep": []}
    for name, field in Config.model_fields.items():
        if isinstance(field.default, Section):
            schema[name] = field.default.model_dump(mode="json")
        elif name not in ("pretrain", "names", "given"):
            default = {} if field.is_required() else field.default
            schema[name] = str(default) if isinstance(default, Path) else default
    return schema


ConfigStore.instance().store("schema", _schema())
OmegaConf.register_new_resolver(
    "own_or_pooled",
    lambda own, pooled, *, _root_: own if _root_.protocol.name in WITHIN_SUBJECT else pooled,
    replace=True,
)
OmegaConf.register_new_resolver("one_of", lambda value, *options: value in options, replace=True)


def add_user_folder(folder: Path) -> None:
    """Make the user's modules importable, here and in every worker."""
    if not folder.is_dir():
        raise MibenchError(f"--config-dir {folder} is not a folder. Check the path.")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
        known = os.environ.get("PYTHONPATH")
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [known, str(folder)]))


def load_configs(
    overrides: Sequence[str], multirun: bool = False, config_dir: Path | None = None
) -> list[tuple[Config, dict[str, str]]]:
    """Each job's config, with the overrides in which it differs from the other jobs."""
    with _hydra(config_dir) as composer:
        jobs = list(composer.jobs(overrides, multirun))
        keys = dict.fromkeys(key for values, _ in jobs for key in values)
        varied = [key for key in keys if len({values.get(key) for values, _ in jobs}) > 1]
        return [
            (composer.check(composed), {k.lstrip("+"): values[k] for k in varied if k in values})
            for values, composed in jobs
        ]


def load_config(overrides: Sequence[str] = (), config_dir: Path | None = None) -> Config:
    """The one config that `overrides` describe."""
    jobs = load_configs(overrides, config_dir=config_dir)
    if len(jobs) > 1:
        raise MibenchError("This takes one configuration, and the experiment has several.")
    return jobs[0][0]


def show_configs(
    overrides: Sequence[str], multirun: bool, config_dir: Path | None, resolve: bool
) -> str:
    """Each job's config as YAML."""
    with _hydra(config_dir) as composer:
        documents = []
        for _, composed in composer.jobs(overrides, multirun):
            shown = OmegaConf.masked_copy(composed, _settings(composed))
            documents.append(OmegaConf.to_yaml(shown, resolve=resolve))
        return "---\n".join(documents)


@contextmanager
def _hydra(config_dir: Path | None) -> Iterator["_Composer"]:
    if config_dir:
        add_user_folder(config_dir := config_dir.expanduser().absolute())
    try:
        with initialize_config_dir(str(CONF_DIR), version_base="1.3"):
            yield _Composer(config_dir)
    except MissingMandatoryValue as error:
        raise MibenchError(f"{error.full_key} has no value. Add {error.full_key}=...") from None
    except (HydraException, MissingConfigException, OmegaConfBaseException, YAMLError) as error:
        raise MibenchError(" ".join(str(error).split())) from None


class _Composer:
    def __init__(self, config_dir: Path | None) -> None:
        self.parser = OverridesParser.create()
        self.folders = [CONF_DIR, *filter(None, [config_dir])]
        self.search_path = [f"hydra.searchpath=[{_quoted(f'file://{config_dir}')}]"] * bool(
            config_dir
        )

    def jobs(
        self, overrides: Sequence[str], multirun: bool
    ) -> Iterator[tuple[dict[str, str], DictConfig]]:
        """The product of the swept values, each times the lines of its experiment's `sweep`."""
        for given in self._expand(overrides, multirun):
            # An override may name a key that only the sweep's own model or protocol has.
            preset = {key: value for key, value in given.items() if key in ("experiment", "sweep")}
            lines = (self._compose(preset).sweep if preset else None) or [""]
            cells = (cell | given for line in lines for cell in self._expand(line.split()))
            for cell in {frozenset(cell.items()): cell for cell in cells}.values():
                yield cell, self._compose(cell)

    def _expand(self, overrides: Sequence[str], multirun: bool = True) -> list[dict[str, str]]:
        choices = {}
        for override in map(self._parse, overrides):
            key = override.get_key_element()
            if not override.is_sweep_override():
                choices[key] = [override.get_value_element_as_str()]
            elif multirun and override.is_discrete_sweep():
                choices[key] = list(override.sweep_string_iterator())
            else:
                raise MibenchError(
                    f"{override.input_line} has several values. Write a list as {key}=[a,b], or "
                    f"sweep over them with -m {key}=a,b."
                )
        return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]

    def _parse(self, text: str) -> Override:
        key, equals, value = text.partition("=")
        if not equals:
            raise MibenchError(
                f"{text} is neither a command nor an override. Write overrides as key=value; "
                "`mibench --help` lists the commands."
            )
        if key.lstrip("+").startswith("hydra"):
            raise MibenchError(
                f"{key} has no effect here. Use output_dir, n_jobs or launcher=slurm."
            )
        # Hydra's grammar refuses accents, ~ and braces unless they are quoted, so quote them.
        words = re.sub(
            r"[^\[\]{},:'\"]*[^\x00-\x7f][^\[\]{},:'\"]*", lambda m: _quoted(m[0]), value
        )
        attempts = [value, words, _quoted(value)]
        if (
            _PATH_KEY.search(key)
            and value[:1] not in "'\""
            and "," not in value
            and value != "null"
        ):
            attempts = [_quoted(value)]
        for attempt in attempts[: 2 if value[:1] == "[" else None]:
            try:
                return self.parser.parse_override(f"{key}={attempt}")
            except (HydraException, OverrideParseException):
                continue
        raise MibenchError(f"Cannot read {text}. Write key=value, or key=[a,b] with no spaces.")

    def _compose(self, values: dict[str, str]) -> DictConfig:
        for group in GROUPS:
            options = sorted({f.stem for c in self.folders for f in (c / group).glob("*.yaml")})
            if (option := values.get(group, "null")) not in ("null", *options):
                raise MibenchError(
                    f"There is no {group} {option}.{did_you_mean(option, options)} Choose from "
                    f"{', '.join(options)}."
                )
        overrides = [f"{key}={value}" for key, value in values.items()]
        try:
            return compose("config", overrides + self.search_path, return_hydra_config=True)
        except HydraException as error:
            if not (unknown := re.match(r"Could not override '(.+?)'", str(error))):
                raise
            base = self._compose({key: value for key, value in values.items() if key in GROUPS})
            known = [*GROUPS, *_keys(OmegaConf.to_container(base))]
            raise MibenchError(
                f"There is no setting {unknown[1]}.{did_you_mean(unknown[1], known)} "
                "`mibench --cfg job` lists the settings."
            ) from None

    def check(self, composed: DictConfig) -> Config:
        choices = composed.hydra.runtime.choices
        names = {group: choices[group] for group in GROUPS[:-1] if choices.get(group)}
        values = {key: _plain(composed, key) for key in _settings(composed)}
        if values["protocol"]["name"] == "transfer":
            others = [name for name in TRANSFER_SETS if not names["dataset"].startswith(name)]
            values["pretrain"] = list(map(self._dataset, values["protocol"]["pretrain"] or others))
        return Config.parse(values | {"names": names})

    def _dataset(self, entry: str | dict[str, Any]) -> dict[str, Any]:
        """A pre-training set from its name, or from {dataset: name, subjects: ..., settings}."""
        settings = {"dataset": entry} if isinstance(entry, str) else dict(entry)
        name, subjects = settings.pop("dataset", "files"), settings.pop("subjects", None)
        defaults = OmegaConf.to_container(self._compose({"dataset": name}).dataset)
        assert isinstance(defaults, dict)
        given = {key: value for key, value in (defaults | settings).items() if value != "???"}
        return {"name": name, "dataset": given, "subjects": subjects and list(map(str, subjects))}


def _settings(composed: DictConfig) -> list[str]:
    return [str(key) for key in composed if key not in ("hydra", "sweep")]


def _plain(config: DictConfig, key: str) -> Any:
    value = config[key]
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def _keys(tree: Any, prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        if isinstance(value, dict) and key != "hydra":
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"
