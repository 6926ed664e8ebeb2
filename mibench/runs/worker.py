"""One job: train a decoder, score it, and leave its files."""

import math
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mibench._identity.method import code_targets
from mibench._notes import Note, kinds_of
from mibench.code import own_files, require_code
from mibench.code._modules import sealed
from mibench.csv_files import write_csv
from mibench.data.align import fold_reference, pretraining_reference
from mibench.data.trials import Trials, session_numbers
from mibench.decoder import ADAPTED, Decoder, amplitude_of, likeliest
from mibench.errors import MibenchError
from mibench.provenance import provenance, versions
from mibench.runs.exposure import learned_from
from mibench.runs.job import RUN_FORMAT, Job
from mibench.runs.scores import score
from mibench.runs.study import IN_MEMORY, Study, load_study, study_key
from mibench.splits import Split
from mibench.storage import atomic, digest, read_json, write_json
from mibench.training._plan import pretraining_method, withholds_validation
from mibench.training.environment import fold_environment, seeded
from mibench.training.fold import Fitted, fit_decoder
from mibench.training.scoring import marks_of, one_class_notes, score_rows, short_session_notes
from mibench.training.task import Task, pretraining_task
from mibench.training.transforms import StudyCache

_studies: dict[tuple[str, float], Study] = {}


def do_job(job: Job) -> None:
    started = time.perf_counter()
    config, targets = job.config, code_targets(job.config)
    require_code(targets, job.code)
    study = _study(job)
    trials = study.trials
    # Folds whose steps are fitted have no trials in common.
    cache = _cache(job, study) if trials.unfinished is None else None
    # The seed depends on the fold alone, so results are the same in any order and on any worker.
    seed = int(digest([config.seed, job.kind, job.subject, job.fold]), 16)
    # `require_code` has imported the models, and with a network PyTorch.
    with fold_environment(config.trainer.threads, with_torch=False), atomic(job.folder) as draft:
        if job.kind == "pretrain":
            task = pretraining_task(study.pretraining, study.trials.classes, study.protocol.seed)
            learned, chain = np.array([], dtype=int), study.chain(config.preprocess)
            probed = task.train.store, task.train.rows
            reference = pretraining_reference(study.pretraining, config.preprocess)
            method = pretraining_method(config)
            fitted = fit_decoder(method, task, seed, workspace=job.workspace)
        else:
            split = study.split_of(job.kind, job.subject, job.fold)
            if not withholds_validation(config):
                split = split.without_validation()
            with seeded(seed % 2**32, with_torch=False):
                chain = study.chain(config.preprocess, split)
                trials = study.trials_of(split, chain)
            task = Task.from_split(trials, split, cache)
            learned = np.r_[split.train, split.validation]
            probed = trials.signals, split.test if job.kind == "fold" else learned
            reference = fold_reference(trials, split.train, split.subject, config.preprocess)
            start = Decoder.load(job.run_folder / "pretrained") if study.pretraining else None
            fitted = fit_decoder(config, task, seed, start, job.workspace)
            write_json(draft / "split.json", split.describe(study.trials))
        if saw_test_signals := _trained_on_unlabelled(fitted, task):
            learned = np.r_[learned, split.test]
        decoder = replace(fitted.decoder, reference=reference, chain=chain)
        _described(decoder, job, study, trials, learned).save(draft / "decoder")
        if fitted.history:
            key = {"subject": job.subject, "fold": job.fold}
            write_csv(draft / "history.csv", pd.DataFrame(key | row for row in fitted.history))
        notes, tested = fitted.notes, None
        if job.kind == "fold":
            sessions = session_numbers(study.trials)[split.test]
            tested = score_rows(fitted.decoder, trials.signals, split.test, cache, sessions)
            notes = notes + short_session_notes(decoder, sessions) + one_class_notes(tested)
            _score_fold(draft, study.trials, split, fitted, tested, config.seed, started)
        # This comes last, since a model with a memory is changed by the trials that probe it.
        marks = marks_of(fitted.decoder, *probed, tested)
        if chain and chain.adapts and ADAPTED not in marks:
            marks.append(ADAPTED)
        if saw_test_signals:
            marks.append(Note("trained_on_unlabelled"))
        if marks:
            description = read_json(draft / "decoder/decoder.json")
            description["provenance"]["marks"] = marks
            write_json(draft / "decoder/decoder.json", description)
        record = {"format": RUN_FORMAT, "key": job.key, "code": job.code, "device": fitted.device}
        record |= {"notes": notes, "marks": marks, "kinds": kinds_of(marks)}
        if chain:
            record["steps"] = [
                {"step": type(step.transformer).__name__, "ch_names": step.ch_names}
                for step in chain.steps
            ]
        write_json(draft / "fold.json", record | provenance(own_files(targets)))
    shutil.rmtree(job.workspace, ignore_errors=True)


def _trained_on_unlabelled(fitted: Fitted, task: Task) -> bool:
    models = (member.model for member in fitted.decoder.members)
    declared = any(getattr(model, "trains_on_unlabelled", False) for model in models)
    return declared and bool(task.unlabelled and fitted.history)


def _cache(job: Job, study: Study) -> StudyCache:
    trials = study.trials
    data = job.config.model_dump(mode="json", include={"dataset", "preprocess"})
    setup = digest([job.code, sealed()["modules"], versions(), data, trials.ch_names])
    folder = job.config.output_dir / "cache"
    columns = trials.signals, trials.subject, trials.content
    return StudyCache(folder, setup, *columns, job.run_folder.name, study.opened)


def _described(
    decoder: Decoder, job: Job, study: Study, trials: Trials, learned: np.ndarray
) -> Decoder:
    """`decoder`, knowing what it was trained on: the rows `learned`, and any pre-training."""
    simulated = study.trials.simulated
    origin = {"run": job.run_folder.name, "trained_for": job.label, "simulated": simulated}
    origin["seen"], fingerprints = learned_from(job.config, study, learned)
    if len(learned):
        some = learned[:: math.ceil(len(learned) / 32)]
        origin["amplitude"] = round(amplitude_of(trials.signals[some]), 4)
        if study.trials.recorded_sfreq:
            origin["recorded_sfreq"] = study.trials.recorded_sfreq
    continuous = decoder.preprocess.continuous and study.trials.continuous
    steps = decoder.preprocess.model_copy(update={"continuous": continuous})
    origin = decoder.provenance | origin
    return replace(decoder, preprocess=steps, provenance=origin, fingerprints=fingerprints)


def _study(job: Job) -> Study:
    planned = IN_MEMORY.get(job.loaded)
    if planned and planned.identity == job.identity:
        return planned
    key = study_key(job.config), job.loaded
    if key not in _studies:
        study = load_study(job.config)
        if study.identity != job.identity:
            raise MibenchError("The data changed during the run. Start the run again.")
        _studies.clear()
        _studies[key] = study
    return _studies[key]


def _score_fold(
    folder: Path,
    trials: Trials,
    split: Split,
    fitted: Fitted,
    probabilities: np.ndarray,
    seed: int,
    started: float,
) -> None:
    classes, key = np.array(trials.classes), {"subject": split.subject, "fold": split.fold}
    columns = {
        "trial": trials.trial[split.test],
        "label": classes[trials.labels[split.test]],
        "predicted": classes[likeliest(probabilities)],
    }
    columns |= {f"p_{name}": column for name, column in zip(classes, probabilities.T, strict=True)}
    write_csv(folder / "predictions.csv", pd.DataFrame(key | columns))
    validation = {"accuracy": math.nan, "log_loss": math.nan}
    if len(split.validation):
        validation = score(trials.labels[split.validation], fitted.validation_probabilities)
    scores = {
        **key,
        "seed": seed,
        "n_test": len(split.test),
        **score(trials.labels[split.test], probabilities),
        "val_accuracy": validation["accuracy"],
        "val_log_loss": validation["log_loss"],
        "n_train": len(split.train),
        "n_validation": len(split.validation),
        "n_epochs": len(fitted.history),
        "chosen": " ".join(f"{name}={value}" for name, value in fitted.chosen.items()),
        "seconds": round(time.perf_counter() - started, 3),
    }
    write_json(folder / "scores.json", {"format": RUN_FORMAT, "scores": scores})
