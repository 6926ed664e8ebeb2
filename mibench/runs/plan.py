"""From a config to a run's folder and the work that it still lacks."""

import hashlib
import inspect
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import quote

import numpy as np
import yaml

from mibench.data.source import match_names
from mibench.errors import MibenchError
from mibench.provenance import provenance
from mibench.runs.store import RUN_FORMAT, FoldKey, fold_folder
from mibench.runs.study import Study
from mibench.settings import Config, Method, locate
from mibench.storage import digest, read_json, write_json, write_text

# Raise this when a fix changes results, so that stored folds are not taken for new ones.
RESULTS_VERSION = 1


@dataclass(frozen=True)
class Job:
    """One decoder to train. It is small, so that any worker on any node can take it."""

    config: Config
    run_folder: Path
    identity: str  # of the study, so that a worker notices data that changed meanwhile
    kind: Literal["fold", "pretrain", "all"]
    subject: str = ""
    fold: int = 0

    @property
    def folder(self) -> Path:
        if self.kind == "fold":
            return fold_folder(self.run_folder, self.subject, self.fold)
        if self.kind == "all":
            return self.run_folder / "decoders" / quote(self.subject, safe="")
        return self.run_folder / "pretrained"

    @property
    def workspace(self) -> Path:
        """What the job keeps while it is unfinished: its saved state and its progress."""
        return self.run_folder / "unfinished" / f"{self.kind}_{self.folder.name}"

    @property
    def label(self) -> str:
        return {
            "fold": f"subject {self.subject}, fold {self.fold}",
            "all": f"all trials of {self.subject}",
            "pretrain": "pre-training",
        }[self.kind]


@dataclass(frozen=True)
class Run:
    config: Config
    study: Study
    folder: Path
    requested: list[FoldKey]
    pending: list[Job]
    marks: list[str]
    notes: list[str]

    @property
    def n_done(self) -> int:
        return len(self.requested) - sum(job.kind == "fold" for job in self.pending)


def plan_run(config: Config, study: Study) -> Run:
    """Check all that can be checked before training, and write the run's description."""
    labels = [config.names.get(group, group) for group in ("model", "dataset", "protocol")]
    name = "_".join([*labels, run_digest(config, study)]).replace("/", "-")
    folder = config.output_dir / "runs" / name
    requested = _requested(config, study)
    jobs = [Job(config, folder, study.identity, "fold", *key) for key in requested]
    if config.fit_all:
        owners = [split.subject for split in study.protocol.split_all(study.trials)]
        tested = {subject for subject, _ in requested}
        owners = [owner for owner in owners if owner in tested or study.protocol.across_subjects]
        jobs += [Job(config, folder, study.identity, "all", owner) for owner in owners]
    if study.pretraining:
        jobs.insert(0, Job(config, folder, study.identity, "pretrain"))
    pending = [job for job in jobs if not job.folder.is_dir()]

    marks = _marks(config, study)
    if (folder / "run.json").exists() and not pending:
        notes = read_json(folder / "run.json", RUN_FORMAT)["notes"]
    else:
        notes = _data_notes(study) + _check(config, study, requested[0])
    run = Run(config, study, folder, requested, pending, marks, notes)
    _describe(run)
    return run


def run_digest(config: Config, study: Study) -> str:
    """Covers all that can change a fold's result, and nothing else."""
    method = Method(**{name: getattr(config, name) for name in Method.model_fields})
    target = config.model.get("_target_", "")
    own_code = ""
    if not target.startswith("mibench."):
        own_code = hashlib.sha256(Path(inspect.getfile(locate(target))).read_bytes()).hexdigest()
    return digest([RESULTS_VERSION, method.changed(), study.identity, own_code])


def _requested(config: Config, study: Study) -> list[FoldKey]:
    subjects = study.trials.subjects
    if config.test_subjects:
        subjects = match_names(config.test_subjects, subjects, "test_subjects")
    n_folds = 1 + max(fold for _, fold in study.splits)
    folds = config.folds or range(n_folds)
    if max(folds) >= n_folds:
        raise MibenchError(
            f"folds: there is no fold {max(folds)}. This protocol has {n_folds}, counted from 0."
        )
    return [key for key in study.splits if key[0] in subjects and key[1] in folds]


def _check(config: Config, study: Study, key: FoldKey) -> list[str]:
    from mibench.training.fold import Task, check_method

    task = Task.from_split(study.trials, study.splits[key])
    return check_method(config, task, pretrained=bool(study.pretraining))


def _marks(config: Config, study: Study) -> list[str]:
    marks = []
    if study.trials.simulated:
        marks.append("simulated data")
    elif any(trials.simulated for trials in study.pretraining):
        marks.append("pre-trained on simulated data")
    if config.preprocess.aligned:
        marks.append(
            "aligned on unlabelled test data" + ", online" * config.preprocess.align_online
        )
    return marks


def _data_notes(study: Study) -> list[str]:
    notes = [note for trials in (study.trials, *study.pretraining) for note in trials.notes]
    for trials in study.pretraining:
        if extra := [name for name in trials.classes if name not in study.trials.classes]:
            notes.append(f"Pre-training leaves out the class {', '.join(extra)}.")
    if study.protocol.purge:
        notes.append("Training trials that share samples with a test trial are left out.")
    return list(dict.fromkeys(notes))


def _describe(run: Run) -> None:
    trials = run.study.trials
    settings = yaml.safe_dump(
        run.config.model_dump(mode="json"), sort_keys=False, allow_unicode=True
    )
    write_text(run.folder / "config.yaml", settings)
    if (run.folder / "run.json").exists():
        return
    counts = np.bincount(trials.labels, minlength=len(trials.classes))
    description = {
        "format": RUN_FORMAT,
        "folds": Counter(subject for subject, _ in run.study.splits),
        "classes": trials.classes,
        "class_counts": counts.tolist(),
        "ch_names": trials.ch_names,
        "sfreq": trials.sfreq,
        "n_times": trials.signals.shape[-1],
        "identity": trials.identity,
        "origins": trials.origins,
        "marks": run.marks,
        "notes": run.notes,
        "provenance": provenance(),
    }
    write_json(run.folder / "run.json", description)
