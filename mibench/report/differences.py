"""What sets methods apart: their inputs, their test trials, and departures from their recipes."""

import shlex
from collections.abc import Callable, Sequence

from mibench._identity.used import Settings, dotted
from mibench.report.recipes import changed_keys, data_settings, stored_recipe, written_settings
from mibench.report.results import Result, grouped, in_all
from mibench.report.wording import (
    as_override,
    counted,
    has_stored_weights,
    listed,
    weights_are_released,
    weights_name,
)
from mibench.runs.store import StoredRun
from mibench.settings import Config, Preprocess
from mibench.storage import digest
from mibench.training.weights import RELEASED

MOST_NAMED = 4  # channels or methods; more are counted


def describe_band(run: StoredRun) -> str:
    low, high = run.config.preprocess.band or (None, None)
    if low and high:
        return f"{low:g}-{high:g} Hz"
    if low or high:
        return f"above {low:g} Hz" if low else f"below {high:g} Hz"
    return "unfiltered"


def describe_window(run: StoredRun) -> str:
    tmax = run.method.settings["preprocess.tmax"]
    end = "the trial's end" if tmax is None else f"{tmax:g} s"
    return f"{run.config.preprocess.tmin:g} to {end}"


def describe_channels(run: StoredRun) -> str:
    names = run.info["ch_names"]
    return " ".join(names) if len(names) <= MOST_NAMED else counted(len(names), "channel")


def describe_inputs(run: StoredRun) -> str:
    """Such as `8-30 Hz, 0 to 4 s, 20 channels`."""
    return f"{describe_band(run)}, {describe_window(run)}, {describe_channels(run)}"


def inputs_of(result: Result, describe: Callable[[StoredRun], str] = describe_inputs) -> str:
    """A pick by validation may have several."""
    return " or ".join(dict.fromkeys(map(describe, result.runs)))


def departed(run: StoredRun) -> Settings:
    """The config files and used settings in which `run` is not what its model's name gives.

    Where its recipe is unknown, these are the settings that are not at mibench's defaults.
    """
    config, ours = run.config, written_settings(run.config)
    if recipe := stored_recipe(run):
        return recipe.choices | {key: ours[key] for key in recipe.changed if key in ours}
    model = {"_target_": config.model.get("_target_")}
    usual = written_settings(Config(model=model, dataset={}, protocol=config.protocol))
    return {key: ours[key] for key in changed_keys(run, usual)}


def departures(run: StoredRun) -> list[str]:
    """`departed`, as overrides to read, and the model's arguments that were taken out."""
    words = []
    for key, value in departed(run).items():
        if key == "model.weights" and isinstance(value, str):
            words.append(f"{key}={RELEASED if weights_are_released(run) else weights_name(value)}")
        elif key == "ensemble.also":
            words.append(as_override(key, list(map(_with_short_weights, value))))
        else:
            words.append(as_override(key, value))
    return words + removals(run)


def _with_short_weights(model: Settings) -> Settings:
    if isinstance(weights := model.get("weights"), str):
        return model | {"weights": weights_name(weights)}
    return model


def removals(run: StoredRun) -> list[str]:
    recipe = stored_recipe(run)
    return [f"~model.{name}" for name in recipe.removed] if recipe else []


def shared_departures(result: Result) -> list[str]:
    """Those of all its runs, which for a pick by validation leaves out what it picks."""
    shared = in_all([departures(run) for run in result.runs])
    return [each for each in shared if not each.startswith("model.steps=")]  # they are the model


def unlike_marks(results: Sequence[Result]) -> list[str]:
    """What must stand beside a table or figure that holds all of `results`."""
    marks = []
    if _with_unlike_inputs(results):
        marks.append("different inputs")
    if len({result.tested for result in results}) > 1:
        marks.append("different test trials")
    return marks


def unlike_notes(results: Sequence[Result]) -> list[str]:
    """A sentence on each way in which `results` are not comparable, with what makes them equal."""
    notes = [_inputs_note(groups) for groups in _with_unlike_inputs(results)]
    if len(groups := grouped(results, lambda result: result.tested)) > 1:
        notes.append(_trials_note(groups))
    return list(dict.fromkeys(notes))


def inputs_key(result: Result) -> str:
    """Equal for results whose trials are prepared alike."""
    defaults = dotted({"preprocess": Preprocess().model_dump(mode="json")})
    ways = {
        digest({key: run.method.settings.get(key, value) for key, value in defaults.items()})
        for run in result.runs
    }
    return digest(sorted(ways))


def _with_unlike_inputs(results: Sequence[Result]) -> list[list[list[Result]]]:
    """For each dataset that is prepared in several ways, its results by way.

    Inputs that differ only in what a sweep of all those results varies are meant to differ.
    """
    unlike = []
    for peers in grouped(results, lambda result: result.title("dataset")):
        if len(ways := grouped(peers, inputs_key)) > 1:
            is_swept = all(_swept([result], "preprocess") for result in peers)
            if not is_swept or _levelling(ways[0][0], peers):
                unlike.append(ways)
    return unlike


def _swept(results: Sequence[Result], *sections: str) -> set[str]:
    """The settings in `sections` that a sweep varies. A part of a setting stands for the whole."""
    parts = (key.split(".")[:2] for result in results for key in result.swept)
    return {".".join(key) for key in parts if key[0] in sections}


def _inputs_note(groups: list[list[Result]]) -> str:
    remedy = _inputs_remedy(groups)
    described = [inputs_of(group[0]) for group in groups]
    if len(set(described)) == 1:
        return (
            f"Different inputs: {_names([group[0] for group in groups])} are preprocessed "
            f"differently, though all get {described[0]}. {remedy}"
        ).rstrip()
    parts = [f"{_names(group)}: {text}" for group, text in zip(groups, described, strict=True)]
    return f"Different inputs ({'; '.join(parts)}). {remedy}".rstrip()


def _inputs_remedy(groups: list[list[Result]]) -> str:
    def band_width(group: list[Result]) -> tuple[float, int]:
        steps = group[0].config.preprocess
        low, high = steps.band or (None, None)
        return (high or steps.sfreq / 2) - (low or 0), -len(group)

    def shape(run: StoredRun) -> str:
        steps, tmax = run.config.preprocess, run.method.settings["preprocess.tmax"]
        channels = run.method.settings["preprocess.channels"]
        return digest([channels, steps.sfreq, tmax and round(tmax - steps.tmin, 6)])

    # Stored weights take only the channels, rate and length with which they were trained.
    bound = [group for group in groups if any(has_stored_weights(r.runs[0]) for r in group)]
    if len({shape(group[0].runs[0]) for group in bound}) > 1:
        return "They cannot be made equal, since their model.weights take different inputs."
    # The narrowest band leaves the least room for eye and muscle signals.
    standard = min(bound or groups, key=band_width)[0]
    results = [result for group in groups for result in group]
    return _remedy(_levelling(standard, results), bool(_swept(results, "preprocess")))


def _levelling(standard: Result, results: Sequence[Result]) -> list[str]:
    """The overrides that give all `results` the inputs of `standard`, apart from swept ones."""
    wanted, swept = written_settings(standard.config), _swept(results, "preprocess")
    others = [written_settings(run.config) for result in results for run in result.runs]
    used = {"preprocess.exclude", *(key for result in results for key in result.settings)}
    return [
        as_override(key, value)
        for key, value in wanted.items()
        if key.startswith("preprocess.")
        and key in used - swept
        and any(other[key] != value for other in others)
    ]


def _trials_note(groups: list[list[Result]]) -> str:
    largest_first = sorted(groups, key=len, reverse=True)
    standard, *others = (_choice_of_trials(group[0]) for group in largest_first)
    levelling: Settings = {}
    for other in others:
        unlike = {key: value for key, value in standard.items() if other.get(key) != value}
        # Another config file brings its own settings.
        levelling |= {
            key: value
            for key, value in unlike.items()
            if "." not in key or key.partition(".")[0] not in unlike
        }
    parts = []
    for group in groups:
        n_trials = sum(map(len, group[0].trials.values()))
        subjects = counted(len(group[0].subjects), "subject")
        parts.append(f"{_names(group)}: {counted(n_trials, 'trial')} of {subjects}")
    swept = _swept([r for group in groups for r in group], "preprocess", "dataset", "protocol")
    overrides = [as_override(key, value) for key, value in levelling.items() if key not in swept]
    remedy = _remedy(overrides, is_swept=len(overrides) < len(levelling))
    note = f"Different test trials ({'; '.join(parts)}), so these rows are not paired. {remedy}"
    return note.rstrip()


def _choice_of_trials(result: Result) -> Settings:
    """The settings that can decide which trials are scored."""
    config, settings = result.config, result.settings
    choice: Settings = {group: result.name(group) for group in ("dataset", "protocol")}
    known = {*data_settings(config), "dataset.path"} - {"dataset._target_"}
    choice |= {k: v for k, v in dotted({"dataset": config.dataset}).items() if k in known}
    if result.size is None:  # no setting of `calibration` moves its test part
        choice |= {k: v for k, v in settings.items() if k.startswith("protocol.")}
    choice |= {"subjects": config.subjects, "preprocess.reject_test": False}
    if settings.get("preprocess.reject_test"):
        choice["preprocess.reject_test"] = True
        choice["preprocess.reject"] = config.preprocess.reject
    return choice


def _remedy(overrides: list[str], is_swept: bool) -> str:
    """Nothing is advised against what a sweep varies on purpose."""
    if overrides:
        return f"To make them equal, add {shlex.join(overrides)} to the command."
    return "" if is_swept else "Their data or finished folds differ: run them again, on all folds."


def _names(results: Sequence[Result]) -> str:
    labels = list(dict.fromkeys(result.label for result in results))
    if len(labels) > MOST_NAMED:
        return f"{labels[0]} and {len(labels) - 1} others"
    return listed(labels)
