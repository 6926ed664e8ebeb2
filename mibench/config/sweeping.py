"""From a command's overrides to its cells, each with a checked `Config`, and starting them."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from mibench.config.loader import Loader
from mibench.config.overrides import as_text, parse, refuse_sweeps, reparse
from mibench.config.schema import COMPOSING, GROUPS, TRANSFER_SETS, protocol_of, setting_names
from mibench.errors import MibenchError
from mibench.models._moabb import with_pipeline_read
from mibench.secrets import redact
from mibench.settings import Config, Section

_LAUNCHER = "hydra_plugins.mibench_folds.FoldLauncher"
_SWEEPER = "hydra_plugins.mibench_folds.GridSweeper"
_UNUSED_KEYS = ("job.chdir", "job.env_set", "callbacks", "verbose", "hydra_logging", "job_logging")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ComposedCell:
    """One configuration, composed but not yet resolved."""

    overrides: list[Override]
    given: list[Override]  # those that are the user's own, and not from a preset's `sweep`
    composed: DictConfig

    @property
    def values(self) -> dict[str, str]:
        return {
            override.get_key_element().lstrip("+"): override.get_value_element_as_str()
            for override in self.overrides
        }


# Does a batch of cells. For each it returns a score to maximise, or the error that ended it.
Task = Callable[[list[ComposedCell]], Sequence[float | MibenchError]]


def combinations(overrides: list[Override], batch_size: int | None = None) -> list[list[list[str]]]:
    """Every combination of the swept values, in batches."""
    for override in overrides:
        text = as_text(override)
        if override.is_interval_sweep():
            raise MibenchError(
                f"{text} has infinitely many values. Use range(start,stop,step), a range in "
                "`search`, or a sweeper that draws from it (hydra/sweeper=...)."
            )
        if override.is_sweep_override() and not list(override.sweep_string_iterator()):
            raise MibenchError(
                f"{text} gives no value. A range leaves out its end, and a glob matches the "
                "options that `mibench list` shows."
            )
    return BasicSweeper.split_arguments(overrides, batch_size)


def compose_cells(loader: Loader, given: list[Override]) -> list[ComposedCell]:
    """The one cell that `given` describes, or those of its preset's `sweep` lines."""
    lines = None
    if not loader.is_plain(given) and "sweep" in loader.outline(given):
        lines = _plain(loader.outline(given), "sweep")
    if lines and not (isinstance(lines, list) and all(isinstance(line, str) for line in lines)):
        raise MibenchError("sweep must be a list of override lines, as in [seed=0,1].")
    cells: dict[frozenset[str], list[Override]] = {}
    for line in lines or [""]:
        for cell in combinations(parse(line.split(), loader))[0]:
            overrides = _replace(loader, reparse(cell, loader), given)
            cells.setdefault(frozenset(map(as_text, overrides)), overrides)
    return [
        ComposedCell(overrides, given, loader.compose(overrides)) for overrides in cells.values()
    ]


def _replace(loader: Loader, preset: list[Override], given: list[Override]) -> list[Override]:
    """A preset's overrides, with the user's in place of those for the same key."""
    merged = {(each.key_or_group, each.package): [each] for each in preset}
    for override in given:
        key = override.key_or_group, override.package
        earlier = merged.get(key, [])
        if earlier and earlier[0] in preset:
            adds = earlier[0].is_add() or earlier[0].is_force_add()
            if adds and override.get_key_element()[0] not in "+~":
                prefix = "+" if loader.is_group(override) else "++"
                (override,) = reparse([prefix + as_text(override)], loader)
            earlier = []
        merged[key] = [*earlier, override]
    return [override for overrides in merged.values() for override in overrides]


def resolving(jobs: Sequence[ComposedCell], first_number: int = 0) -> Iterator[ComposedCell]:
    """Each cell, while `${hydra:...}` speaks of it. All see the same `${now:...}`."""
    for index, cell in enumerate(jobs):
        if index:
            OmegaConf.copy_cache(jobs[index - 1].composed, cell.composed)
        cell.composed.hydra.job.num = cell.composed.hydra.job.id = first_number + index
        HydraConfig.instance().set_config(cell.composed)
        yield cell


def check_cells(
    loader: Loader, jobs: Sequence[ComposedCell], first_number: int = 0, swept: Collection[str] = ()
) -> list[tuple[Config, dict[str, str]]]:
    """Each cell's config, with its values for the keys that are `swept` or differ among them."""
    values = [cell.values for cell in jobs]
    keys = dict.fromkeys(key for each in values for key in each)
    varied = [key for key in keys if key in swept or len({each.get(key) for each in values}) > 1]
    return [
        (_check(loader, cell), {key: redact(own[key]) for key in varied if key in own})
        for cell, own in zip(resolving(jobs, first_number), values, strict=True)
    ]


def _check(loader: Loader, cell: ComposedCell) -> Config:
    choices = cell.composed.hydra.runtime.choices
    names = {group: choices[group] for group in GROUPS if choices.get(group)}
    names.pop("launcher", None)
    values = {key: _plain(cell.composed, key) for key in setting_names(cell.composed)}
    if "model" in values:
        values["model"] = with_pipeline_read(values["model"])
    if isinstance(ensemble := values.get("ensemble"), dict) and isinstance(
        ensemble.get("also"), list
    ):
        ensemble["also"] = list(map(with_pipeline_read, ensemble["also"]))
    if hasattr(protocol_of(cell.composed), "pretrain"):
        target = loader.repository.family("dataset", names["dataset"]) or [names["dataset"]]
        entries = _pretraining_entries(values["protocol"].get("pretrain"), target)
        values["pretrain"] = [_pretraining_set(loader, entry) for entry in entries]
    if "line_freq" in cell.values and not values["preprocess"].get("notch"):
        log.warning("line_freq is unused, since this recipe has no notch. Set preprocess.notch.")
    return Config.parse(values | {"names": names, "given": _given_keys(loader, cell.given)})


def _given_keys(loader: Loader, given: list[Override]) -> list[str]:
    keys = []
    for override in given:
        key, value = override.key_or_group, override.value()
        if key in COMPOSING or override.is_hydra_override() or loader.is_group(override):
            continue
        field = Config.model_fields.get(key)
        is_section = field and (field.is_required() or isinstance(field.default, Section))
        if is_section and isinstance(value, dict):
            keys += [f"{key}.{name}" for name in value]
        else:
            keys.append(key)
    return list(dict.fromkeys(keys))


def _pretraining_entries(entries: Any, target: list[str]) -> list[str | dict[str, Any]]:
    others: list[Any] = [
        name for name in TRANSFER_SETS if not any(each.startswith(name) for each in target)
    ]
    if entries is None:
        return others
    if entries == []:
        raise MibenchError(
            "'protocol.pretrain=[]' names no dataset to pre-train on. Name some, as in "
            f"'protocol.pretrain=[{others[0]}]', or train without them with protocol=loso."
        )
    if not (isinstance(entries, list) and all(isinstance(each, str | dict) for each in entries)):
        raise MibenchError(
            f"protocol.pretrain={entries} is not a list of datasets. Write it as in "
            f"'protocol.pretrain=[{others[0]}]'."
        )
    return entries


def _pretraining_set(loader: Loader, entry: str | dict[str, Any]) -> dict[str, Any]:
    """A pre-training set from its name, or from {dataset: name, subjects: ..., settings}."""
    settings: dict[str, Any] = {"dataset": entry} if isinstance(entry, str) else dict(entry)
    name, subjects = settings.pop("dataset", "files"), settings.pop("subjects", None)
    defaults = loader.dataset_defaults(str(name))
    given = {key: value for key, value in (defaults | settings).items() if value != "???"}
    return {"name": name, "dataset": given, "subjects": subjects and list(map(str, subjects))}


def _plain(config: DictConfig, key: str) -> Any:
    value = config[key]
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def launch(loader: Loader, multirun: bool, task: Task) -> None:
    """Call `task` with each batch of the command's cells."""
    given = loader.task_overrides
    if not loader.is_plain(given):
        _check_hydras_keys(loader.outline(given).hydra)
    if not _is_multirun(loader, multirun):
        refuse_sweeps(given)
        if names_sweeper(loader):
            raise MibenchError("A sweeper is used only in a sweep. Add -m.")
        if not loader.is_plain(given) and _sets_up_sweeper(loader):
            log.warning("The config's sweeper is used only with -m, so only one cell is run.")
        task(compose_cells(loader, given))
    elif _has_outside_sweeper(loader):
        _sweep_outside(loader, task)
    else:
        _sweep(loader, loader.outline(given), task)


def list_cells(loader: Loader, multirun: bool) -> list[ComposedCell]:
    """The command's cells, where they are known without running any."""
    if picks_as_it_goes(loader, multirun):
        raise MibenchError(
            "This sweeper may pick its cells by their scores, so they are not known before "
            "training. Add hydra/sweeper=grid."
        )
    listed: list[ComposedCell] = []

    def collect(cells: list[ComposedCell]) -> list[float]:
        listed.extend(cells)
        return [float("nan")] * len(cells)

    launch(loader, multirun, collect)
    return listed


def picks_as_it_goes(loader: Loader, multirun: bool) -> bool:
    return _is_multirun(loader, multirun) and _has_outside_sweeper(loader)


def names_sweeper(loader: Loader) -> bool:
    """Whether the command line chooses the sweeper, or sets something of it."""
    return any("sweep" in override.key_or_group for override in loader.hydra_overrides)


def _sets_up_sweeper(loader: Loader) -> bool:
    params = OmegaConf.select(loader.outline(loader.task_overrides), "hydra.sweeper.params")
    return bool(params) or _has_outside_sweeper(loader)


def _is_multirun(loader: Loader, multirun: bool) -> bool:
    given = loader.task_overrides
    if multirun or loader.is_plain(given):
        return multirun
    return bool(loader.outline(given).hydra.mode == RunMode.MULTIRUN)


def _has_outside_sweeper(loader: Loader) -> bool:
    target = OmegaConf.select(loader.outline(loader.task_overrides), "hydra.sweeper._target_")
    return bool(target != _SWEEPER)


def _check_hydras_keys(hydra: DictConfig) -> None:
    """A config file may set what the command line would be refused."""
    if OmegaConf.select(hydra, "launcher._target_") != _LAUNCHER:
        raise MibenchError("hydra/launcher has no effect here. Use n_jobs or launcher=slurm.")
    unused = [key for key in _UNUSED_KEYS if OmegaConf.select(hydra, key)]
    if not OmegaConf.is_missing(hydra.run, "dir"):
        unused.append("run.dir")
    for key in unused:
        log.warning("hydra.%s has no effect here. Take it out of your config.", key)


def _sweep(loader: Loader, config: DictConfig, task: Any) -> None:
    context = HydraContext(config_loader=loader, callbacks=Callbacks())
    try:
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=task, config=config
        )
    except (ImportError, RuntimeError) as error:
        raise MibenchError(
            f"Cannot start the sweeper. {error}. Install it, or put it in hydra_plugins/ in your "
            "--config-dir."
        ) from None
    sweeper.sweep([as_text(override) for override in loader.task_overrides])


def _sweep_outside(loader: Loader, task: Task) -> None:
    """Such a sweeper may write files, its config among them, to `hydra.sweep.dir`."""
    given = loader.task_overrides
    fixed = [each for each in given if not each.is_sweep_override()]
    where = [each for each in fixed if each.key_or_group == "output_dir"]
    config = loader.compose(loader.shaping(given) + where)
    HydraConfig.instance().set_config(config)
    folder = Path(config.hydra.sweep.dir).expanduser().absolute()
    OmegaConf.set_readonly(config.hydra, None)
    config.hydra.sweep.dir = str(folder)
    settings = OmegaConf.to_yaml(OmegaConf.masked_copy(config, setting_names(config)))
    config.merge_with(OmegaConf.create(redact(settings)))

    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        _sweep(loader, config, task)
    finally:
        with suppress(OSError):  # a folder that holds something stays
            for each in made:
                each.rmdir()
