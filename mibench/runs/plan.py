"""From a config to a run's folder and the work that it still lacks."""

from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import yaml

from mibench._identity.method import (
    MethodIdentity,
    code_targets,
    components_of,
    corrections_for,
    identify,
    run_key,
)
from mibench._identity.model_spec import ModelSpec, specs_of
from mibench._identity.used import needs_validation, searched_keys, variants
from mibench._notes import TEST_PART, Note, kinds_of, of_kind
from mibench._versions import current
from mibench.code import load_code, own_files
from mibench.data.cache import chosen_subjects, data_components
from mibench.data.channels import listed_channels
from mibench.data.source import make_source, match_names, source_settings
from mibench.errors import MibenchError
from mibench.models.build import Shape, build_model, weight_settings
from mibench.protocols import FACTS, make_protocol
from mibench.provenance import provenance
from mibench.runs._superseding import CurrentData
from mibench.runs.archive import Archive, adopt, did, is_done, name_trials
from mibench.runs.exposure import check_weights, with_weights_by_content
from mibench.runs.job import RUN_FORMAT, FoldKey, Job, fold_folder
from mibench.runs.store import StoredRun, read_yaml
from mibench.runs.study import Study, data_notes, downloads, is_prepared
from mibench.settings import Config
from mibench.splits import Split
from mibench.storage import digest, read_json, remove_folder, write_json, write_text
from mibench.training.search import check_search, refuse_unused

_BOOKKEEPING = ["name", "test_subjects", "folds", "fit_all", "data_dir", "output_dir"]
_BOOKKEEPING += ["tracking", "n_jobs", "launcher"]


@dataclass(frozen=True)
class Run:
    config: Config
    study: Study
    folder: Path
    requested: list[FoldKey]
    pending: list[Job]
    marks: list[str]
    notes: list[str]
    skipped: list[FoldKey] = field(default_factory=list)  # they would repeat another fold

    @property
    def n_planned(self) -> int:
        """The folds of the complete run."""
        return len(self.study.splits) - len(self.skipped)

    @property
    def decoders(self) -> list[Path]:
        """The folders of the jobs on all trials that `fit_all` asks for."""
        return list(self.decoder_splits)

    @property
    def decoder_splits(self) -> dict[Path, Split]:
        blank = Job(self.config, self.folder, "", "all")
        return {
            replace(blank, subject=each).folder: self.study.final_splits[each]
            for each in _owners(self.config, self.study)
        }

    @property
    def n_done(self) -> int:
        return len(self.requested) - sum(job.kind == "fold" for job in self.pending)


def plan_run(config: Config, study: Study, archive: Archive | None = None) -> Run:
    """Check all that can be checked before training, and write the run's description."""
    archive = archive or Archive(config.output_dir)
    requested = _requested(config, study)
    if config.search:
        load_code(code_targets(config))
        check_search(config)
    method, unused = _identify(config, study)
    remarks = _unused_notes(config, unused) + _lacking_folds(config, study)
    marks = list(dict.fromkeys(_marks(config, study) + check_weights(config, study, requested)))
    earlier = archive.same_method(config, method)
    folder = _folder(config, study, method, earlier)
    skipped = _skipped(config, study, folder)
    if fewer := set(requested) & set(skipped):
        requested = [key for key in requested if key not in fewer]
        remarks.append(
            "Without validation trials, a subject's folds would all train on the same trials, so "
            "only the first is trained. To repeat it, sweep over seed."
        )
    jobs = _jobs(config, study, method, folder, requested)

    is_known = (folder / "run.json").exists()
    if is_known and all(is_done(job, job.folder) for job in jobs):
        pending, checked = [], read_json(folder / "run.json", RUN_FORMAT).get("method_notes", [])
    else:
        checked = _check(config, study, requested)
        remarks += _discard_damaged(jobs)
        remarks += _reuse(jobs, earlier, study)
        pending = [job for job in jobs if not job.folder.is_dir()]
    notes = _data_notes(study) + _unadapted_notes(config, study) + checked
    run = Run(config, study, folder, requested, pending, marks, notes, skipped)
    remarks += archive.review(config, study, method)
    _describe(run, method, checked)
    if config.trainer.logger and run.n_done:
        remarks.append("trainer.logger sees only the folds that are still to train.")
    if config.fit_all == "only":  # the stored notes stay whole, since folds may be added later
        on_folds = set(data_notes(study.trials, study.protocol)) - set(study.trials.notes)
        on_folds.update(of_kind(notes, *TEST_PART))
        notes = [note for note in notes if note not in on_folds]
    return replace(run, notes=notes + remarks)


def preview_run(config: Config, study: Study, archive: Archive, is_guessed: bool) -> Run:
    """The run with the jobs that it lacks, and no notes. Nothing is written or downloaded.

    If some of the study's trials are guessed, a stored job on the same dataset counts as done.
    """
    from mibench.training.checks import check_model

    requested = _requested(config, study)
    load_code(code_targets(config))
    if weight_settings(config):  # the full check would load them, and so may download them
        check_model(config)
    else:
        _check(config, study, requested)
    method, unused = _identify(config, study, remember=False)
    _unused_notes(config, unused)
    folder = config.output_dir / "runs" / _digest(config, study, method)
    earlier = archive.same_method(config, method)
    skipped = _skipped(config, study, folder, remember=False)
    requested = [key for key in requested if key not in skipped]
    alike = [run for run in earlier if is_guessed and _has_same_data(run, config)]
    pending = [
        job
        for job in _jobs(config, study, method, folder, requested, remember=False)
        if not any(did(run, job, study) for run in earlier)
        and not any((run.folder / job.folder.relative_to(folder)).is_dir() for run in alike)
    ]
    marks = _marks(config, study, remember=False)
    return Run(config, study, folder, requested, pending, marks, [], skipped)


def _has_same_data(run: StoredRun, config: Config) -> bool:
    def data(config: Config) -> list[object]:
        sets = [(each["dataset"], each["subjects"]) for each in config.pretrain]
        sets.append((config.dataset, config.subjects))
        return [(source_settings(dataset), subjects) for dataset, subjects in sets]

    return not run.superseded and data(run.config) == data(config)


def check_before_loading(config: Config) -> None:
    """Refuse what needs no data to be seen as wrong, before any is downloaded or prepared."""
    # Otherwise the full check follows at once, and only if a fold is to train.
    if downloads(config) or not is_prepared(config):
        from mibench.training.checks import check_model, check_on_noise

        load_code(code_targets(config))
        check_model(config)
        check_on_noise(config, *_expected_shape(config))


def _expected_shape(config: Config) -> tuple[Shape, bool]:
    """The shape of the trials as far as the settings tell it, and whether they tell all of it."""
    source, steps = make_source(config.dataset, config.data_dir), config.preprocess
    listed, classes = listed_channels(steps.channels), source.class_names()
    ch_names = listed or listed_channels("sensorimotor")
    duration = 4.0 if steps.tmax is None else steps.tmax - steps.tmin
    sizes = len(ch_names), round(duration * steps.sfreq), len(classes) if classes else 2
    n_subjects = len(chosen_subjects(source, config.subjects))
    n_sources = (n_subjects - 1) * make_protocol(config.protocol).adds_sources
    is_told = listed and classes and steps.tmax is not None
    is_certain = bool(is_told) and not (steps.exclude or steps.steps or n_sources)
    return Shape(*sizes, steps.sfreq, ch_names, n_sources, steps.edges, n_subjects), is_certain


def run_digest(config: Config, study: Study) -> str:
    """Covers all that can change a fold's result, and nothing else."""
    return _digest(config, study, _identify(config, study)[0])


def _identify(
    config: Config, study: Study, remember: bool = True
) -> tuple[MethodIdentity, dict[str, str]]:
    code, memos = load_code(code_targets(config)), _memos(config, remember)
    corrections = corrections_for(config, memos)
    return identify(with_weights_by_content(config, study), study.facts, code, corrections, memos)


def _memos(config: Config, remember: bool) -> Path | None:
    """Where a model's traits are remembered, which a dry run must not do."""
    return config.output_dir / "cache" if remember else None


def _specs(config: Config, study: Study, remember: bool = True) -> list[ModelSpec]:
    return specs_of(config, _memos(config, remember), study.facts.shape(config.preprocess))


def _digest(config: Config, study: Study, method: MethodIdentity) -> str:
    return run_key(method, config.seed, study.identity)


def _unused_notes(config: Config, unused: dict[str, str]) -> list[str]:
    reasons = {key: f"it needs {need}" for key, need in unused.items()}
    refuse_unused({key: unused[key] for key in searched_keys(config) if key in unused})
    reasons |= dict.fromkeys(searched_keys(config), "search chooses it")
    return [
        f"{key} has no effect on {config.names.get('model', 'the model')}: {reasons[key]}."
        for key in config.given
        if key in reasons
    ]


def _folder(config: Config, study: Study, method: MethodIdentity, earlier: list[StoredRun]) -> Path:
    """The run's folder. One of format 1 keeps its name, and so its sweeps and MLflow run."""
    labels = [config.names.get(group, group) for group in ("model", "dataset", "protocol")]
    label, key = "_".join(labels).replace("/", "-"), _digest(config, study, method)
    namesakes = [run for run in earlier if run.name.rpartition("_")[0] == label]
    for run in namesakes:
        if run.info.get("key") == key:
            return run.folder
    for run in sorted(namesakes, key=lambda run: -len(run.finished)):
        if "key" not in run.info and run.info["identity"] == study.trials.identity:
            whole = {"fit_all": True, "test_subjects": None, "folds": None}
            everything = config.model_copy(update=whole)
            jobs = _jobs(everything, study, method, run.folder, list(study.splits))
            stored = [job for job in jobs if job.folder.is_dir()]
            if all(did(run, job, study) for job in stored):
                for job in stored:
                    adopt(run, job)
                return run.folder
    return config.output_dir / "runs" / f"{label}_{key}"


def _jobs(
    config: Config,
    study: Study,
    method: MethodIdentity,
    folder: Path,
    requested: list[FoldKey],
    remember: bool = True,
) -> list[Job]:
    blank = Job(config, folder, study.identity, "fold", code=method.code, loaded=study.loaded)
    jobs = [replace(blank, subject=subject, fold=fold) for subject, fold in requested]
    jobs += [replace(blank, kind="all", subject=owner) for owner in _owners(config, study)]
    if study.pretraining:
        jobs.insert(0, replace(blank, kind="pretrain"))
    made_by = [method.digest, config.seed]
    sees = _adapts(config, study, remember), _trains_on_unlabelled(config, study, remember)
    return [replace(job, key=digest([made_by, *_inputs(study, job, *sees)])) for job in jobs]


def _owners(config: Config, study: Study) -> list[str]:
    """For whom `fit_all` trains a decoder."""
    if not config.fit_all:
        return []
    tested = {subject for subject, _ in _chosen_folds(config, study)}
    return [s for s in study.final_splits if s in tested or study.protocol.across_subjects]


def _adapts(config: Config, study: Study, remember: bool) -> bool:
    recenters = any(each.predict.recenter for each in variants(config))
    return recenters or any(each.adapts for each in _specs(config, study, remember))


def _trains_on_unlabelled(config: Config, study: Study, remember: bool = True) -> bool:
    memos, shape = _memos(config, remember), study.facts.shape(config.preprocess)
    models = {digest(each.model): each for each in variants(config) if each.trainer.max_epochs}
    specs = (spec for each in models.values() for spec in specs_of(each, memos, shape))
    return any(spec.trains_on_unlabelled for spec in specs)


def _unadapted_notes(config: Config, study: Study) -> list[str]:
    jobs = {"The pre-training": study.pretraining, "The decoder of fit_all": config.fit_all}
    return [
        f"{job} has no test signals to adapt to, so it trains on the labelled trials alone."
        for job, is_planned in jobs.items()
        if is_planned and _trains_on_unlabelled(config, study)
    ]


def _inputs(study: Study, job: Job, with_sessions: bool, with_unlabelled: bool) -> list[object]:
    """What a job sees. A network that adapts to sessions also sees which trials share one."""
    inputs: list[object] = [study.inputs_of(job.kind, job.subject, job.fold)]
    if with_sessions and job.kind != "pretrain":
        sets = study.split_of(job.kind, job.subject, job.fold).sets.values()
        inputs += [study.trials.session[rows].tolist() for rows in sets]
    if with_unlabelled and job.kind == "fold":  # a rejected test trial is scored, but not learned
        inputs.append(study.trials.rejected[study.splits[job.subject, job.fold].test].tolist())
    return inputs


def _discard_damaged(jobs: list[Job]) -> list[str]:
    damaged = [job for job in jobs if job.folder.is_dir() and not is_done(job, job.folder)]
    for job in damaged:
        remove_folder(job.folder)
    return [
        f"The files of {job.label} are damaged or outdated, so they are made again."
        for job in damaged
    ]


def _reuse(jobs: list[Job], earlier: list[StoredRun], study: Study) -> list[str]:
    n_reused = 0
    for job in jobs:
        if job.folder.is_dir():
            continue
        if donor := next((run for run in earlier if did(run, job, study)), None):
            adopt(donor, job)
            n_reused += job.kind == "fold"
    if not n_reused:
        return []
    return [f"Folds with unchanged inputs are taken from an earlier run ({n_reused})."]


def _tested(config: Config, study: Study) -> list[str]:
    subjects = study.trials.subjects
    return match_names(config.test_subjects or subjects, subjects, "test_subjects")


def _requested(config: Config, study: Study) -> list[FoldKey]:
    return [] if config.fit_all == "only" else _chosen_folds(config, study)


def _chosen_folds(config: Config, study: Study) -> list[FoldKey]:
    subjects = _tested(config, study)
    n_folds = 1 + max(fold for _, fold in study.splits)
    folds = config.folds or range(n_folds)
    if max(folds) >= n_folds:
        raise MibenchError(
            f"folds: there is no fold {max(folds)}. This protocol has {n_folds}, counted from 0."
        )
    requested = [key for key in study.splits if key[0] in subjects and key[1] in folds]
    if not any(subject in subjects for subject, _ in study.splits):
        tested = dict.fromkeys(subject for subject, _ in study.splits)
        raise MibenchError(
            f"test_subjects: this protocol tests only {', '.join(tested)}. Choose among those."
        )
    if not requested:
        most = 1 + max(fold for subject, fold in study.splits if subject in subjects)
        raise MibenchError(
            f"folds: subject {', '.join(subjects)} has no fold {min(folds)}. Choose among its "
            f"{most}, counted from 0, or test other subjects with 'test_subjects=[...]'."
        )
    return requested


def _repeats(config: Config, study: Study, remember: bool = True) -> list[FoldKey]:
    """The folds that would train and test this method on the same trials as an earlier fold."""
    if config.validation == "always" or needs_validation(config, _specs(config, study, remember)):
        return []
    return study.differing_in_validation


def _skipped(config: Config, study: Study, folder: Path, remember: bool = True) -> list[FoldKey]:
    """The repeats that are neither asked for by their number nor stored already."""
    return [
        (subject, fold)
        for subject, fold in _repeats(config, study, remember)
        if fold not in (config.folds or []) and not fold_folder(folder, subject, fold).is_dir()
    ]


def _lacking_folds(config: Config, study: Study) -> list[str]:
    subjects = _tested(config, study)
    lacking = {f: [s for s in subjects if (s, f) not in study.splits] for f in config.folds or []}
    return [
        f"Subject {', '.join(names)} has no fold {fold}."
        for fold, names in lacking.items()
        if names
    ]


def _check(config: Config, study: Study, requested: list[FoldKey]) -> list[str]:
    from mibench.training.checks import check_method
    from mibench.training.task import Task

    # A fold without validation trials is the one that a method may have to refuse.
    keys = requested or _chosen_folds(config, study)
    key = min(keys, key=lambda each: bool(len(study.splits[each].validation)))
    split = study.splits[key]
    task = Task.from_split(study.trials_of(split, study.chain(config.preprocess, split)), split)
    in_script = [target for target in code_targets(config) if target.startswith("__main__.")]
    if in_script and (config.n_jobs != 1 or config.launcher.name != "local"):
        raise MibenchError(
            f"{in_script[0]} is defined in your script or notebook, which other processes cannot "
            "import. Move it into a module, or train here with n_jobs=1."
        )
    notes = check_method(config, task, pretrained=bool(study.pretraining))
    if study.pretraining:
        _check_transferable(config, task.shape)
    return notes


def _check_transferable(config: Config, shape: Shape) -> None:
    other = replace(shape, n_train_subjects=shape.n_train_subjects + 1)
    for model in (config.model, *config.ensemble.also):
        first, second = (build_model(model, each).arrays().values() for each in (shape, other))
        if [each.shape for each in first] != [each.shape for each in second]:
            raise MibenchError(
                f"The size of {model['_target_']} depends on n_train_subjects, which differs "
                "between the pre-training and the folds. Use a protocol other than transfer."
            )


def _marks(config: Config, study: Study, remember: bool = True) -> list[str]:
    marks: list[str] = []
    steps = config.preprocess
    if study.trials.simulated:
        marks.append(Note("simulated"))
    elif any(trials.simulated for trials in study.pretraining):
        marks.append(Note("pretrained_on_simulated"))
    if steps.align_online:
        marks.append(Note("aligned_online"))
    elif steps.aligned:
        marks.append(Note("aligned"))
    if _adapts(config, study, remember):
        marks.append(Note("adapted"))
    if _trains_on_unlabelled(config, study, remember):
        marks.append(Note("trained_on_unlabelled"))
    if steps.reject_test and (steps.reject or steps.reject_marked):
        marks.append(Note("test_rejected"))
    return marks


def _data_notes(study: Study) -> list[str]:
    everything = (study.trials, *study.pretraining)
    notes = [note for trials in everything for note in data_notes(trials, study.protocol)]
    for trials in study.pretraining:
        if extra := [name for name in trials.classes if name not in study.trials.classes]:
            notes.append(f"Pre-training leaves out the class {', '.join(extra)}.")
    if study.protocol.purge and study.facts.overlapping:
        notes.append("Training trials that share samples with a test trial are left out.")
    return list(dict.fromkeys(notes))


def _write_config(config: Config, file: Path) -> None:
    """A run keeps the settings that it was trained with. Only those that change no fold follow."""
    values = config.model_dump(mode="json")
    with suppress(OSError, ValueError, yaml.YAMLError):
        if isinstance(stored := read_yaml(file), dict):
            # A command without a name leaves the run its own.
            values["name"] = values["name"] or stored.get("name")
            values = stored | {key: values[key] for key in _BOOKKEEPING}
            if values == stored:
                return
    write_text(file, yaml.safe_dump(values, sort_keys=False, allow_unicode=True))


def _describe(run: Run, method: MethodIdentity, method_notes: list[str]) -> None:
    config, trials, file = run.config, run.study.trials, run.folder / "run.json"
    _write_config(config, run.folder / "config.yaml")
    CurrentData(config, run.study).remember_for(run.folder)
    (run.folder / "superseded.json").unlink(missing_ok=True)
    known = read_json(file, RUN_FORMAT) if file.exists() else {}
    if known.get("origins") != trials.origins:  # the same trials may come from other files
        (run.folder / "trials.json").unlink(missing_ok=True)
    name_trials(run.folder, trials, trials.origins)
    counts = np.bincount(trials.labels, minlength=len(trials.classes))
    specs = _specs(config, run.study)
    of_method = components_of(config, specs)
    of_data = data_components(make_source(config.dataset), config.preprocess)
    description = {
        "format": RUN_FORMAT,
        "key": _digest(config, run.study, method),
        "method": known.get("method") or asdict(method),
        "protocol": {name: getattr(run.study.protocol, name) for name in FACTS},
        "models": [asdict(spec) for spec in specs],
        "versions": {"method": current(of_method), "data": current(of_data)},
        "folds": Counter(subject for subject, _ in run.study.splits),
        "repeats": [list(key) for key in _repeats(config, run.study)],
        "classes": trials.classes,
        "class_counts": counts.tolist(),
        "ch_names": trials.picked,
        "sfreq": trials.sfreq,
        "n_times": trials.signals.shape[-1],
        "identity": trials.identity,
        "left_out": run.study.left_out,
        "pretraining": run.study.identities[1:],
        "origins": trials.origins,
        "marks": run.marks,
        "notes": run.notes,
        "kinds": kinds_of([*run.marks, *run.notes]),
        "method_notes": method_notes,
        "provenance": known.get("provenance") or provenance(own_files(code_targets(config))),
    }
    if description != known:
        write_json(file, description)
