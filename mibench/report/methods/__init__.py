"""The methods paragraph of a comparison, written from its runs' stored settings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from pathlib import Path

import pandas as pd

from mibench._identity.used import differing
from mibench._notes import of_kind
from mibench.report.calibration import CRITERION
from mibench.report.differences import describe_band, describe_window, shared_departures
from mibench.report.methods import _sentences
from mibench.report.methods._sentences import Sentence, UsedSettings, is_untrained
from mibench.report.papers import DATASETS, Citation, cite, cite_dataset, cite_declared
from mibench.report.results import SIZE, Result, all_marks, grouped, method_name, short_key
from mibench.report.tables._runs import describe_space
from mibench.report.wording import counted, listed, override_value, weights_name
from mibench.runs.scores import ACCURACY, Metric
from mibench.runs.store import StoredRun

MOST_CHANNELS = 24  # more are counted, and not named
LIBRARIES = {"python": "Python", "torch": "PyTorch", "lightning": "Lightning", "numpy": "NumPy"}
LIBRARIES |= {"scipy": "SciPy", "pyriemann": "pyRiemann", "mne": "MNE-Python", "moabb": "MOABB"}
ALREADY_SAID = ("simulated", "aligned", "aligned_online", "test_rejected")  # kinds of marks

Describe = Callable[[UsedSettings], Sentence | None]


def methods_paragraph(
    results: Sequence[Result],
    metric: Metric = ACCURACY,
    tested_against: Sequence[Result] = (),
    left_out: bool = False,
) -> list[Sentence]:
    """`tested_against` are the references of any paired tests among `results`."""
    sentences: list[Sentence] = []
    for describe in (
        _data,
        scored_part,
        _preprocessing,
        _steps,
        _rejection,
        _alignment,
        splits,
    ):
        sentences += _for_each_kind(results, describe)
    sentences += _methods(results)
    for describe in (
        _sentences.model_settings,
        _delays,
        _sentences.starting_weights,
        _sentences.training,
        _sentences.stages,
        _sentences.losses,
        _sentences.augmentation,
        _sentences.ensemble,
        _sentences.prediction,
        _search,
    ):
        sentences += _for_each_kind(results, describe)
    sentences += _departures(results)
    sentences += _statistics(results, metric, tested_against)
    if left_out:
        sentences.append(Sentence("Other stored runs were left out of this report"))
    for mark in all_marks(results):
        if not of_kind([mark], *ALREADY_SAID):
            bearers = _names([result for result in results if mark in result.marks], results)
            sentences.append(Sentence(f"The scores of {bearers} are marked “{mark}”"))
    return [*sentences, *_for_each_kind(results, _versions)]


def _for_each_kind(results: Sequence[Result], describe: Describe) -> Iterator[Sentence]:
    """Each distinct sentence once. One that does not hold for all says for which."""
    everyone = dict.fromkeys((result, run) for result in results for run in result.runs)
    said = {}
    for result, run in everyone:
        if sentence := describe(UsedSettings.within(result.runs, run)):
            said[result, run] = sentence
    for bearers in grouped(said, lambda bearer: said[bearer].text):
        first = said[bearers[0]]
        text = first.text
        if len(bearers) < len(everyone):
            text = f"for {_subject(bearers, results)}, {text}"
        yield Sentence(text[0].upper() + text[1:], first.references)


def _subject(bearers: list[tuple[Result, StoredRun]], results: Sequence[Result]) -> str:
    """The rows of which a sentence holds; or their cells, where it holds of only some."""
    whole, parts = [], []
    for own in grouped(bearers, lambda pair: pair[0]):
        result, runs = own[0][0], [run for _, run in own]
        if len(runs) == len(result.runs):
            whole.append(result)
            continue
        tried, theirs = _tried(result.runs), _tried(runs, _tried(result.runs))
        settings = [
            f"{short_key(key)}={listed(values, 'or')}"
            for key, values in theirs.items()
            if 0 < len(values) < len(tried[key])
        ]
        if settings:
            parts.append(f"{result.label} at {listed(settings)}")
        else:
            parts.append(f"{len(runs)} of the {len(result.runs)} runs of {result.label}")
    return listed([_names(whole, results), *parts] if whole else parts)


def _tried(runs: Sequence[StoredRun], keys: Iterable[str] = ()) -> dict[str, list[str]]:
    """The values that `runs` have of `keys`, or else of the settings that set them apart."""
    cells = [run.method.settings for run in runs]
    keys = keys or [key for cell in cells for key in differing(cells[0], cell)]
    return {
        key: list(dict.fromkeys(_value(key, cell[key]) for cell in cells if key in cell))
        for key in keys
    }


def _value(key: str, value: object) -> str:
    if key == "model.weights" and isinstance(value, str):
        return weights_name(value)
    return override_value(key, value)


def _names(some: Sequence[Result], results: Sequence[Result]) -> str:
    """Their labels; but a model's name stands for many rows, if those are all of its rows."""
    names = []
    for namesakes in grouped(dict.fromkeys(some), lambda result: result.title("model")):
        model = namesakes[0].title("model")
        if 1 < len(namesakes) == sum(result.title("model") == model for result in results):
            names.append(model)
        else:
            names += [result.label for result in namesakes]
    return listed(names)


def _data(acting: UsedSettings) -> Sentence:
    config, info = acting.run.config, acting.run.info
    name = config.names.get("dataset", "")
    source = f"come from the recordings in {Path(config.dataset.get('path') or '').name}"
    if of_kind(acting.run.marks, "simulated"):
        source = "were simulated, and say nothing about real EEG"
    elif name != "files":
        own_name = config.dataset.get("name", name) if name == "moabb" else name
        source = f"come from the dataset {DATASETS.get(name, own_name)}"
    counts = zip(info["classes"], info["class_counts"], strict=False)
    trials = listed(f"{count:,} of {label}" for label, count in counts)
    text = f"the data {source}: {counted(len(info['folds']), 'subject')} with "
    text += f"{counted(sum(info['class_counts']), 'trial')} in total, {trials}"
    references = cite_dataset(config.dataset)
    if name == "moabb":
        references += cite("jayaram2018")
    return Sentence(text, references)


def _preprocessing(acting: UsedSettings) -> Sentence:
    run = acting.run
    steps, names = run.config.preprocess, run.info["ch_names"]
    channels = counted(len(names), "channel")
    if len(names) <= MOST_CHANNELS:
        channels += f" ({', '.join(names)})"
    done = [f"cut from {describe_window(run)} relative to the cue"]
    if steps.notch:
        done.append(f"notch-filtered at {steps.notch:g} Hz where the recording's rate allowed")
    done.append(f"sampled at {steps.sfreq:g} Hz")
    if any(steps.band or ()):
        direction = "causal" if steps.causal else "run forward and backward"
        if run.method.settings.get("preprocess.continuous"):
            direction += ", started before the trial"
        kind = f"Butterworth of order {steps.order}, {direction}"
        done.append(f"filtered to {describe_band(run)} ({kind})")
    if steps.average_reference:
        done.append("referenced to their average")
    if steps.zscore:
        done.append("z-scored by trial and channel")
    return Sentence(f"trials of {channels} were {listed(done)}")


def _steps(acting: UsedSettings) -> Sentence | None:
    if not (names := _sentences.step_names(acting, "preprocess.steps")):
        return None
    fitted = "with any fit made on each fold's training trials alone"
    return Sentence(f"the trials also passed through {listed(names)}, {fitted}")


def _rejection(acting: UsedSettings) -> Sentence | None:
    steps, causes = acting.run.config.preprocess, []
    if steps.reject:
        causes.append(f"above {steps.reject:g} µV from peak to peak")
    if steps.reject_marked:
        causes.append("marked as bad in the recording")
    fate = "and from testing" if steps.reject_test else "but still scored as test trials"
    text = f"trials {' or '.join(causes)} were left out of training and validation, {fate}"
    return Sentence(text) if causes else None


def _alignment(acting: UsedSettings) -> Sentence | None:
    steps = acting.run.config.preprocess
    if not steps.aligned:
        return None
    if steps.align == "riemann":
        mean, source = "Riemannian", "zanini2017"
    else:
        mean, source = "Euclidean", "he2020"
    trials = "its trials so far" if steps.align_online else "all its trials"
    text = f"each session was whitened by the {mean} mean covariance of {trials}"
    return Sentence(f"{text}, which uses test signals without their labels", cite(source))


def _methods(results: Sequence[Result]) -> Iterator[Sentence]:
    references: dict[str, list[Citation]] = {}
    for result in results:
        run = result.runs[0]
        name = method_name(run)
        if run.config.name and run.config.name == result.given_name:
            name = f"{run.config.name} ({name})"
        cited = [cite_declared(each) for spec in run.models for each in spec.citations]
        references[name] = list(dict.fromkeys(references.get(name, []) + cited))
    verb = "The method was" if len(references) == 1 else "The methods were"
    groups = grouped(references, lambda name: tuple(references[name]))
    if len(groups) == 1:
        yield Sentence(f"{verb} {listed(references)}", references[groups[0][0]])
        return
    yield Sentence(f"{verb} {listed(references)}")
    for names in groups:
        if references[names[0]]:
            yield Sentence(f"For {listed(names)}, see", references[names[0]])


def _delays(acting: UsedSettings) -> Sentence | None:
    """Of the model, or else of the first added member that has any."""
    own, *others = (spec.requires.get("delay") == "model.n_delays" for spec in acting.run.models)
    delayed = compress(acting.run.method.settings.get("ensemble.also", []), others)
    if own and acting.is_ever_but("model.n_delays", 0):
        whose, copies, delay = "each", acting.text("model.n_delays"), acting.text("model.delay")
    elif added := next((each for each in delayed if each.get("n_delays")), None):
        whose, copies, delay = "an added model's", added["n_delays"], added.get("delay", 1)
    else:
        return None
    text = f"{whose} covariance was augmented with delayed copies of the channels"
    return Sentence(f"{text} (copies: {copies}; samples apart: {delay})", cite("carrara2024"))


def _search(acting: UsedSettings) -> Sentence | None:
    run = acting.run
    if not (search := run.config.search):
        return None
    spaces = listed(f"{short_key(key)} ({describe_space(each)})" for key, each in search.items())
    text = f"each fold chose {spaces} by its validation accuracy"
    if n_trials := run.method.settings.get("search_trials"):
        return Sentence(f"{text}, among {n_trials} draws of Optuna's TPE", cite("akiba2019"))
    return Sentence(text)


def _departures(results: Sequence[Result]) -> Iterator[Sentence]:
    for alike in grouped(results, lambda result: tuple(shared_departures(result))):
        if departures := shared_departures(alike[0]):
            changes = " ".join(departures)
            yield Sentence(
                f"For {_names(alike, results)}, mibench's recipe was changed by {changes}"
            )
    for pick in (result for result in results if result.picked):
        n_cells = len({run.method.digest for run in pick.runs})
        grid = [f"{short_key(key)} ({', '.join(each)})" for key, each in _tried(pick.runs).items()]
        unit = "fold" if pick.picks_by_fold else "subject"
        yield Sentence(
            f"For {_names([pick], results)}, we tried {n_cells} settings of "
            f"{listed(grid or ['its code'])}; each {unit}'s score is that of the setting with "
            f"the best validation accuracy for that {unit}, with ties broken by the log-loss"
        )


def _statistics(
    results: Sequence[Result], metric: Metric, tested_against: Sequence[Result]
) -> Iterator[Sentence]:
    seeds = sorted({len({run.config.seed for run in result.runs}) for result in results})
    over = counted(seeds[0], "seed") if len(seeds) == 1 else f"{seeds[0]} to {seeds[-1]} seeds"
    if all(len(result.subjects) == 1 for result in results):
        yield Sentence(f"The test {metric.name} was computed from all folds, with {over}")
        return
    yield Sentence(
        f"Each subject's test {metric.name} was computed from all its folds, with {over}; "
        "we report the "
        "mean and SD over subjects, with Student's 95 % confidence interval"
    )
    if any(SIZE in _tried(result.runs) for result in results):
        yield Sentence(
            "All numbers of calibration trials were scored on the same subjects and test trials, "
            "and none was selected; the trials that a subject needed are the smallest number "
            f"from which its test accuracy stayed at {CRITERION:g} % or above"
        )
    if tested_against:
        yield Sentence(
            f"Methods on the same test trials were compared with "
            f"{listed(dict.fromkeys(each.label for each in tested_against))} by two-sided Wilcoxon "
            "signed-rank tests over subjects, with Holm's correction"
        )


def _versions(acting: UsedSettings) -> Sentence | None:
    run = acting.run
    provenance = run.info.get("provenance", {})
    if not (versions := dict(provenance.get("versions", {}))):
        return None
    program = f"mibench {versions.pop('mibench')}"
    if commit := provenance.get("commit"):
        program += f" at commit {commit[:10]}"
        if commit.endswith("-dirty"):
            program += " with edits"
    libraries = ", ".join(f"{LIBRARIES.get(name, name)} {each}" for name, each in versions.items())
    devices = f", on {listed(run.devices)}" if run.devices else ""
    own = ", and with code that the user wrote or edited" if run.method.code else ""
    return Sentence(f"the results were computed with {program} ({libraries}){devices}{own}")


def scored_part(acting: UsedSettings) -> Sentence | None:
    run = acting.run
    if not run.protocol.uses_test_part:
        return None
    parts = [
        f"{noun} {listed(map(str, names if isinstance(names, list) else [names]))}"
        for noun in ("session", "run")
        if (names := run.config.dataset.get(f"test_{noun}s"))
    ]
    if parts:
        return Sentence(f"each subject's test part was {', '.join(parts)}")
    notes = of_kind(run.notes, "named_test_part", "last_session")
    return Sentence(notes[0][0].lower() + notes[0][1:].rstrip(".")) if notes else None


def splits(acting: UsedSettings) -> Sentence:
    run, protocol = acting.run, acting.run.protocol
    if is_untrained(acting):
        return Sentence(protocol.describe_scoring())
    scores = run.scores
    if SIZE in acting:  # one sentence for all the sizes of a curve
        scores = pd.concat(each.scores for each in acting.peers)
        protocol = protocol.model_copy(update={"n_trials": _calibration_sizes(acting)})
    text = protocol.describe(acting.validates)
    if {"n_train", "n_validation", "n_test"} <= set(scores):
        parts = {"n_train": "training", "n_validation": "validation", "n_test": "test"}
        counts = [f"{_span(scores[key])} {name}" for key, name in parts.items() if any(scores[key])]
        text += f" ({listed(counts)} trials per fold)"
    if not acting.validates:
        text += "; no trial was withheld for validation"
    if (n_tested := run.scores["subject"].nunique()) < len(run.info["folds"]):
        text += f"; only {n_tested} of the {len(run.info['folds'])} subjects were tested"
    if len(run.finished) < len(run.planned):
        text += f"; only {len(run.finished)} of the {len(run.planned)} folds were trained"
    if run.method.settings.get("protocol.purge"):
        text += "; training trials that share samples with a test trial were left out"
    return Sentence(text)


def _calibration_sizes(acting: UsedSettings) -> str:
    """Not `acting.text`, which would have validation choose among them."""
    return listed(map(str, sorted({run.method.settings[SIZE] for run in acting.peers})), "or")


def _span(counts: pd.Series) -> str:
    low, high = counts.min(), counts.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
