"""What an output_dir already holds: finished jobs to reuse, and runs that are now outdated."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from mibench.data.source import source_settings
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs.format1 import format1_digest
from mibench.runs.job import RUN_FORMAT, Job, read_record, read_scores
from mibench.runs.method import MethodIdentity
from mibench.runs.store import StoredRun
from mibench.runs.study import Study
from mibench.settings import Config
from mibench.storage import atomic, read_json, write_json


class Archive:
    """The runs as a command found them."""

    def __init__(self, output_dir: Path) -> None:
        self.runs: list[StoredRun] = []
        for file in sorted((output_dir / "runs").glob("*/run.json")):
            with suppress(MibenchError):  # a damaged run must not stop another
                self.runs.append(StoredRun(file.parent))

    def same_method(self, config: Config, method: MethodIdentity) -> list[StoredRun]:
        """The runs of this method and seed, on any data."""
        alike = []
        for run in self.runs:
            with suppress(MibenchError):
                if _may_be(run, config, method) and run.method.digest == method.digest:
                    alike.append(run)
        return [run for run in alike if run.config.seed == config.seed]

    def review(self, config: Config, study: Study, method: MethodIdentity) -> list[str]:
        """Mark the runs whose data or code have changed. Returns notes."""
        reasons = []
        for run in self.runs:
            with suppress(MibenchError):
                reasons += _review(run, config, study, method)
                if "method" not in run.info:
                    name_trials(run.folder, study.trials, run.info["origins"])
        return [f"Earlier runs are superseded: {reason}." for reason in dict.fromkeys(reasons)]


def _may_be(run: StoredRun, config: Config, method: MethodIdentity) -> bool:
    """A quick first look, since working out a method of format 1 imports its model."""
    if "method" in run.info:
        return run.method.recipe == method.recipe
    return run.config.model.get("_target_") == config.model.get("_target_")


def _review(run: StoredRun, config: Config, study: Study, method: MethodIdentity) -> list[str]:
    """Update the run's `superseded.json`, and return the reasons that are new."""
    file = run.folder / "superseded.json"
    before = read_json(file)["causes"] if file.exists() else {}
    causes = dict(before)
    if (same := _same_data(run, config, study)) is not None:
        causes["data"] = None if same else "the data have changed"
    if "method" in run.info and run.method.digest == method.digest:
        causes = {"data": causes.get("data")}
    for name, same in _same_code(run, config, method).items():
        causes[f"code {name}"] = None if same else f"the code of {name} has changed"
    causes = {kind: reason for kind, reason in causes.items() if reason}
    if not causes:
        file.unlink(missing_ok=True)
    elif causes != before:
        write_json(file, {"reason": next(iter(causes.values())), "causes": causes})
    return [reason for reason in causes.values() if reason not in before.values()][:1]


def _same_code(run: StoredRun, config: Config, method: MethodIdentity) -> dict[str, bool]:
    """For each module of which this method can tell, whether `run` had it as it is now."""
    if _may_be(run, config, method) and run.method.recipe == method.recipe:
        theirs, names = run.method.code, [*method.code, *run.method.code]
    else:
        theirs = run.info.get("method", {}).get("code", {})
        names = [name for name in method.code if name in theirs]
    return {name: method.code.get(name) == theirs.get(name) for name in names}


def _same_data(run: StoredRun, config: Config, study: Study) -> bool | None:
    """Whether `run` saw its dataset as it is now; None if this study cannot tell."""
    if source_settings(run.config.dataset) != source_settings(config.dataset):
        return None
    trials, origins = study.trials, run.info["origins"]
    if any(trials.origins.get(subject, origin) != origin for subject, origin in origins.items()):
        return False
    if run.config.subjects != config.subjects:
        return None
    if origins != trials.origins:
        return False
    if run.config.preprocess != config.preprocess:
        return None
    pretraining = run.info.get("pretraining", study.identities[1:])
    if run.config.pretrain == config.pretrain and pretraining != study.identities[1:]:
        return False
    return run.info["identity"] == trials.identity


def name_trials(run_folder: Path, trials: Trials, origins: dict[str, str]) -> None:
    """Record which raw samples each trial is, for the subjects whose data are still `origins`."""
    file = run_folder / "trials.json"
    names: dict[str, Any] = read_json(file) if file.exists() else {}
    lacking = [s for s in trials.subjects if origins.get(s) == trials.origins.get(s)]
    lacking = [subject for subject in lacking if subject not in names]
    for subject in lacking:
        own = trials.subject == subject
        names[subject] = dict(zip(trials.trial[own].tolist(), trials.name[own], strict=True))
    if lacking:
        write_json(file, names)


def did(run: StoredRun, job: Job, study: Study) -> bool:
    """Whether `run`, of the job's method and seed, holds the job's result, whole."""
    folder = run.folder / job.folder.relative_to(job.run_folder)
    if not folder.is_dir():
        return False
    if read_record(folder) or "method" in run.info:
        return is_done(job, folder)
    subjects = list(run.info["folds"])
    identities = [study.trials.identity_of(subjects), *study.identities[1:]]
    if not run.name.endswith(format1_digest(run.config, identities)):
        return False
    if job.kind == "pretrain":
        return True
    split = study.split_of(job.kind, job.subject, job.fold)
    return _is_whole(job, folder) and read_json(folder / "split.json") == split.describe(
        study.trials
    )


def is_done(job: Job, folder: Path) -> bool:
    try:
        return read_record(folder).get("key") == job.key and _is_whole(job, folder)
    except MibenchError:
        return False


def _is_whole(job: Job, folder: Path) -> bool:
    try:
        return job.kind != "fold" or bool(read_scores(folder))
    except MibenchError:
        return False


def adopt(run: StoredRun, job: Job) -> None:
    """Make the result that `run` holds the job's own."""
    source = run.folder / job.folder.relative_to(job.run_folder)
    record = read_record(source) or {"format": RUN_FORMAT, "key": job.key}
    if source == job.folder:
        write_json(source / "fold.json", record)
        return
    with atomic(job.folder) as draft:
        shutil.copytree(source, draft)
        write_json(draft / "fold.json", record | {"copied_from": run.name})
