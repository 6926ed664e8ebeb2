"""What `--cfg`, `--origins` and `--info` print."""

import io
import logging
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf

from mibench.config.jobs import Job, compose_jobs, resolving
from mibench.config.loader import Loader, open_loader
from mibench.config.schema import GROUPS, holds, is_within, leaves, schema_defaults, setting_names
from mibench.config.sweeping import list_jobs, names_sweeper, picks_as_it_goes
from mibench.errors import MibenchError, did_you_mean
from mibench.secrets import redact


def show_configs(
    overrides: Sequence[str],
    multirun: bool,
    config_dir: Path | None,
    resolve: bool,
    part: str = "job",
    package: str | None = None,
    origins: bool = False,
) -> str:
    """Each job's config as YAML. `part` is job, hydra or all; `package` is one key of it.

    With `origins` there is a line for each value, resolved, that names the file that gave it.
    """
    if package == "_global_":
        package = None
    with open_loader(overrides, config_dir) as loader:
        documents = []
        for job in resolving(_jobs(loader, multirun)):
            if origins:
                documents.append(_with_origins(loader, job, part, package))
            else:
                documents.append(_as_yaml(_select(job, part, package, resolve), package))
        return redact("---\n".join(documents))


def show_info(overrides: Sequence[str], multirun: bool, config_dir: Path | None, topic: str) -> str:
    """Hydra's account of the first job: its search path, defaults list, plugins or config."""
    with open_loader(overrides, config_dir) as loader:
        jobs = _jobs(loader, multirun)
        # Hydra prints this through the root logger, and leaves its handler there.
        root = logging.getLogger()
        handlers, level, root.handlers = root.handlers, root.level, []
        try:
            with redirect_stdout(io.StringIO()) as printed:
                if len(jobs) > 1:
                    print(f"The first of {len(jobs)} jobs:")
                lines = loader.lines(jobs[0].overrides)
                Hydra("mibench", loader).show_info(topic, loader.config_name, lines)
        finally:
            root.handlers = handlers
            root.setLevel(level)
        return redact(printed.getvalue())


def _jobs(loader: Loader, multirun: bool) -> list[Job]:
    """The command's jobs; or, if their sweeper picks them later, what they have in common."""
    fixed = [override for override in loader.task_overrides if not override.is_sweep_override()]
    multirun = multirun or names_sweeper(loader)
    if picks_as_it_goes(loader, multirun):
        return compose_jobs(loader, fixed)
    return list_jobs(loader, multirun)


def _select(job: Job, part: str, package: str | None, resolve: bool) -> Any:
    names = []
    if part != "job":
        names.append("hydra")
    if part != "hydra":
        names += setting_names(job.composed)
    # Only what is shown is resolved, but against the whole config.
    shown = {}
    for name in names:
        if package is None or package.split(".")[0] == name:
            shown[name] = _value(job, name, resolve)
    if package is None:
        return shown
    for name in package.split("."):
        if not isinstance(shown, dict) or name not in shown:
            raise MibenchError(
                f"--cfg {part} has no key {package}.{did_you_mean(package, names)} Leave out -p "
                "to see the keys."
            )
        shown = shown[name]
    return shown


def _value(job: Job, name: str, resolve: bool) -> Any:
    one_key = OmegaConf.masked_copy(job.composed, name)
    one_key._set_parent(job.composed)
    values = OmegaConf.to_container(one_key, resolve=resolve, enum_to_str=True)
    assert isinstance(values, dict)
    return values[name]


def _as_yaml(shown: Any, package: str | None) -> str:
    if not isinstance(shown, dict | list):
        return f"{_on_one_line(shown)}\n"
    header = f"# @package {package}\n" if package else ""
    return header + OmegaConf.to_yaml(OmegaConf.create(shown))


def _on_one_line(value: Any) -> str:
    in_a_list = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=2**31)
    return in_a_list.strip()[1:-1]


def _with_origins(loader: Loader, job: Job, part: str, package: str | None) -> str:
    def flat(resolve: bool) -> dict[str, Any]:
        shown = _select(job, part, package, resolve)
        return leaves({package: shown} if package else shown)

    layers = list(loader.layers(job.overrides))
    for override in (*loader.hydra_overrides, *job.overrides):
        if not loader.is_group(override) and not override.is_delete():
            from_preset = override in job.overrides and override not in job.given
            origin = "the preset's sweep" if from_preset else "command line"
            layers.append((origin, leaves({override.key_or_group: override.value()})))
    deleted = loader.deleted_keys(job.overrides)
    layers += _fill_deleted(job, deleted)

    choices, written = job.composed.hydra.runtime.choices, flat(resolve=False)
    lines = ["# " + " ".join(f"{name}={choices[name]}" for name in GROUPS if choices.get(name))]
    for key, value in flat(resolve=True).items():
        origin = _origin(key, layers)
        if "${" in str(written.get(key)):
            origin += f": {written[key]}"
        lines.append(f"{f'{key}: {_on_one_line(value)}':44}  # {origin}")
    for key in deleted:
        is_shown = part != "hydra" and (package is None or key.startswith(f"{package}."))
        if is_shown and not holds(job.composed, key):
            lines.append(f"# {key} is deleted, so the code's own default holds")
    return "\n".join(lines) + "\n"


def _fill_deleted(job: Job, deleted: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Give the job the defaults that its `deleted` keys take. Returns a layer for each key."""
    layers = []
    for key in deleted:
        defaults = {
            name: value
            for name, value in leaves(schema_defaults()).items()
            if is_within(name, key) and not holds(job.composed, name)
        }
        for name, value in defaults.items():
            OmegaConf.update(job.composed, name, value, force_add=True)
        layers.append((f"default, after ~{key}", defaults))
    return layers


def _origin(key: str, layers: list[tuple[str, dict[str, Any]]]) -> str:
    """The last layer that set `key`, an item of it, or a whole that holds it."""
    for name, values in reversed(layers):
        for other, value in values.items():
            holds_it = key.startswith(f"{other}.") and value != {}
            if is_within(other, key) or holds_it:
                return name
    return "default"
