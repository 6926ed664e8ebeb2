"""What an output_dir already holds: finished jobs to reuse, and runs that are now outdated."""

import shutil
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from mibench._identity.method import MethodIdentity, run_key
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.runs._earlier import format1_digest
from mibench.runs._superseding import CurrentData, Verdicts, causes_of, judge_method
from mibench.runs.job import RUN_FORMAT, Job, read_record, read_scores
from mibench.runs.store import StoredRun
from mibench.runs.study import Study, study_key
from mibench.settings import Config
from mibench.storage import atomic, read_json, write_json


class Archive:
    """The runs as a command found them."""

    def __init__(self, output_dir: Path) -> None:
        self.runs: list[StoredRun] = []
        self.changed: set[Path] = set()  # the runs that became superseded, or current again
        self._data_seen: set[str] = set()
        for file in sorted((output_dir / "runs").glob("*/run.json")):
            with suppress(MibenchError):  # a damaged run must not stop another
                self.runs.append(StoredRun(file.parent))

    def same_method(self, config: Config, method: MethodIdentity) -> list[StoredRun]:
        """The runs of this method and seed, on any data."""
        alike = []
        for run in self.runs:
            with suppress(MibenchError):
                if run.may_have(config, method) and run.method.digest == method.digest:
                    alike.append(run)
        return [run for run in alike if run.config.seed == config.seed]

    def review(self, config: Config, study: Study, method: MethodIdentity) -> list[str]:
        """Mark the runs whose data, code or weights have changed. Returns notes."""
        # A sweep's cells often share their data, which are then compared once.
        data = None if study_key(config) in self._data_seen else CurrentData(config, study)
        self._data_seen.add(study_key(config))
        key, reasons = run_key(method, config.seed, study.identity), []
        for run in self.runs:
            with suppress(MibenchError):
                correction = run.outdated("method")
                verdicts: Verdicts = {"release": correction and f"made before {correction}"}
                verdicts |= judge_method(run, config, method)
                verdicts |= data.judge(run) if data else {}
                if run.info.get("key") == key:
                    verdicts = dict.fromkeys(causes_of(run))
                reasons += self._update(run, verdicts)
                if data and "method" not in run.info:
                    name_trials(run.folder, study.trials, run.info["origins"])
        return [
            f"{'An earlier run is' if count == 1 else f'{count} earlier runs are'} now superseded: "
            f"{reason}."
            for reason, count in Counter(reasons).items()
        ]

    def _update(self, run: StoredRun, verdicts: Verdicts) -> list[str]:
        """Store `verdicts` in the run's `superseded.json`, and return the first new reason."""
        file, before = run.folder / "superseded.json", causes_of(run)
        causes = {cause: reason for cause, reason in (before | verdicts).items() if reason}
        if causes != before:
            self.changed.add(run.folder)
            if causes:
                write_json(file, {"reason": next(iter(causes.values())), "causes": causes})
            else:
                file.unlink(missing_ok=True)
        return [reason for reason in causes.values() if reason not in before.values()][:1]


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
