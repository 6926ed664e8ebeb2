"""From one set of overrides to its jobs, and from a job to its checked `Config`."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from mibench.config.loader import Loader
from mibench.config.overrides import as_text, parse, reparse
from mibench.config.schema import GROUPS, TRANSFER_SETS, setting_names
from mibench.errors import MibenchError
from mibench.secrets import redact
from mibench.settings import Config, Section


@dataclass(frozen=True)
class Job:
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


# Does a batch of jobs. For each it returns a score to maximise, or the error that ended it.
Task = Callable[[list[Job]], Sequence[float | MibenchError]]


def combinations(overrides: list[Override], batch_size: int | None = None) -> list[list[list[str]]]:
    """Every combination of the swept values, in batches."""
    for override in overrides:
        text = as_text(override)
        if override.is_interval_sweep():
            raise MibenchError(
                f"{text} has no end of values. Use range(start,stop,step), a range in `search`, "
                "or a sweeper that draws from it (hydra/sweeper=...)."
            )
        if override.is_sweep_override() and not list(override.sweep_string_iterator()):
            raise MibenchError(
                f"{text} gives no value. A range leaves out its end, and a glob matches the "
                "options that `mibench list` shows."
            )
    return BasicSweeper.split_arguments(overrides, batch_size)


def compose_jobs(loader: Loader, given: list[Override]) -> list[Job]:
    """The one job that `given` describes, or one for each cell of its preset's `sweep` lines."""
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
    return [Job(overrides, given, loader.compose(overrides)) for overrides in cells.values()]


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


def resolving(jobs: Sequence[Job], first_number: int = 0) -> Iterator[Job]:
    """Each job, while `${hydra:...}` speaks of it. All see the same `${now:...}`."""
    for index, job in enumerate(jobs):
        if index:
            OmegaConf.copy_cache(jobs[index - 1].composed, job.composed)
        job.composed.hydra.job.num = job.composed.hydra.job.id = first_number + index
        HydraConfig.instance().set_config(job.composed)
        yield job


def check_jobs(
    loader: Loader, jobs: Sequence[Job], first_number: int = 0, swept: Collection[str] = ()
) -> list[tuple[Config, dict[str, str]]]:
    """Each job's config, with its values for the keys that are `swept` or differ among `jobs`."""
    values = [job.values for job in jobs]
    keys = dict.fromkeys(key for each in values for key in each)
    varied = [key for key in keys if key in swept or len({each.get(key) for each in values}) > 1]
    return [
        (_check(loader, job), {key: redact(own[key]) for key in varied if key in own})
        for job, own in zip(resolving(jobs, first_number), values, strict=True)
    ]


def _check(loader: Loader, job: Job) -> Config:
    choices = job.composed.hydra.runtime.choices
    names = {group: choices[group] for group in GROUPS if choices.get(group)}
    names.pop("launcher", None)
    values = {key: _plain(job.composed, key) for key in setting_names(job.composed)}
    if OmegaConf.select(job.composed, "protocol.name") == "transfer":
        entries = _pretraining_entries(values["protocol"].get("pretrain"), names["dataset"])
        values["pretrain"] = [_pretraining_set(loader, entry) for entry in entries]
    return Config.parse(values | {"names": names, "given": _given_keys(loader, job.given)})


def _given_keys(loader: Loader, given: list[Override]) -> list[str]:
    keys = []
    for override in given:
        key, value = override.key_or_group, override.value()
        if key == "sweep" or override.is_hydra_override() or loader.is_group(override):
            continue
        field = Config.model_fields.get(key)
        is_section = field and (field.is_required() or isinstance(field.default, Section))
        if is_section and isinstance(value, dict):
            keys += [f"{key}.{name}" for name in value]
        else:
            keys.append(key)
    return list(dict.fromkeys(keys))


def _pretraining_entries(entries: Any, target: str) -> list[str | dict[str, Any]]:
    others: list[Any] = [name for name in TRANSFER_SETS if not target.startswith(name)]
    if entries is None:
        return others
    if entries == []:
        raise MibenchError(
            "protocol.pretrain=[] names no dataset to pre-train on. Name some, as in "
            f"protocol.pretrain=[{others[0]}], or train without them with protocol=loso."
        )
    if not (isinstance(entries, list) and all(isinstance(each, str | dict) for each in entries)):
        raise MibenchError(
            f"protocol.pretrain={entries} is not a list of datasets. Write it as in "
            f"protocol.pretrain=[{others[0]}]."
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
