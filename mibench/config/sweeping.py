"""Starting a command's jobs: a single one at once, and a sweep through Hydra's sweeper."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from mibench.config.jobs import Job, Task, compose_jobs
from mibench.config.loader import Loader
from mibench.config.overrides import as_text, refuse_sweeps
from mibench.config.schema import setting_names
from mibench.errors import MibenchError
from mibench.secrets import redact

_LAUNCHER = "hydra_plugins.mibench_folds.FoldLauncher"
_SWEEPER = "hydra_plugins.mibench_folds.GridSweeper"
_IDLE_KEYS = ("job.chdir", "job.env_set", "callbacks", "verbose", "hydra_logging", "job_logging")
log = logging.getLogger(__name__)


def launch(loader: Loader, multirun: bool, task: Task) -> None:
    """Call `task` with each batch of the command's jobs."""
    given = loader.task_overrides
    if not loader.is_plain(given):
        _check_hydras_keys(loader.outline(given).hydra)
    if not _is_multirun(loader, multirun):
        refuse_sweeps(given)
        if names_sweeper(loader):
            raise MibenchError("A sweeper acts only in a sweep. Add -m.")
        if not loader.is_plain(given) and _sets_up_sweeper(loader):
            log.warning("The config's sweeper acts only with -m, so this is one job.")
        task(compose_jobs(loader, given))
    elif _has_outside_sweeper(loader):
        _sweep_outside(loader, task)
    else:
        _sweep(loader, loader.outline(given), task)


def list_jobs(loader: Loader, multirun: bool) -> list[Job]:
    """The command's jobs, where they are known without running any."""
    if picks_as_it_goes(loader, multirun):
        raise MibenchError(
            "This sweeper may pick its jobs by their scores, so they are not known before "
            "training. Add hydra/sweeper=grid."
        )
    listed: list[Job] = []

    def collect(jobs: list[Job]) -> list[float]:
        listed.extend(jobs)
        return [float("nan")] * len(jobs)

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
    idle = [key for key in _IDLE_KEYS if OmegaConf.select(hydra, key)]
    if not OmegaConf.is_missing(hydra.run, "dir"):
        idle.append("run.dir")
    for key in idle:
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
