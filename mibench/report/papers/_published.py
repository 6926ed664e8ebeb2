"""The papers' figures, and the check that a run may stand beside one. See README.md."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from mibench._identity.used import DataInfo, Settings, differing, spelt_out, used_settings
from mibench._notes import of_kind
from mibench.data.channels import listed_channels
from mibench.models.build import Shape
from mibench.report.papers import CHOSEN_ON_TEST, PAPER_NOTES, PAPERS, Record, paper_config, records
from mibench.report.recipes import data_settings, flat_settings
from mibench.report.results import Result
from mibench.runs.store import StoredRun
from mibench.settings import Config

# Trials in the whole public set, so that a partial copy is not taken for it.
N_TRIALS = {
    "bci_iv_2a": 9 * 288,
    "bci_iv_2a_4class": 9 * 576,
    "smr_bci": 14 * 160,
    "openbmi": 54 * 400,
    "openbmi_3class": 54 * 600,
}
_SETS_SIZE = re.compile(r"ensemble\..*|model\.(?!.*(dropout|norm|margin|momentum)).*")


class Unpublished(str):
    """A reason for no figure that no change to the run would remove."""


@dataclass(frozen=True)
class Published:
    """Scores in percent; NaN where the paper gives none."""

    accuracy: float
    accuracy_sd: float
    f1: float
    f1_sd: float
    kappa: float
    chosen_on_test: bool
    notes: list[str]  # the source, and what a reader must know of it
    record: Record = field(default_factory=dict)  # its row of scores.csv


class NotComparable(str):
    """The reasons why a run is not the paper's experiment, with the paper's nearest `figure`."""

    figure: Published

    def __new__(cls, reasons: list[str], figure: Published) -> "NotComparable":
        text = super().__new__(cls, "; ".join(reasons))
        text.figure = figure
        return text


def paper_settings(record: Record) -> Settings:
    """The configuration behind a published figure, by dotted key."""
    return flat_settings(paper_config(record))


def published_score(result: Result) -> Published | str:
    """The paper's figure for exactly this experiment, or in a few words why there is none.

    For a shortened or altered run on the paper's dataset, those words are a `NotComparable`.
    """
    if result.picked:
        return Unpublished("not in the papers")
    if result.is_simulated:
        return Unpublished("simulated data")
    candidates = records("scores")
    for group in ("dataset", "model", "protocol"):
        candidates = [each for each in candidates if each[group] == result.name(group)]
        if not candidates:
            return Unpublished(f"none for this {group}")
    if obstacle := candidates[0]["obstacle"]:
        return obstacle
    record, gap = min(_gaps(result.runs[0], candidates), key=lambda pair: len(pair[1]))
    reasons = _shortfalls(result, record)
    if gap:
        more = f" and {len(gap) - 2} more" if len(gap) > 2 else ""
        reasons.append(f"other {', '.join(gap[:2])}{more}")
    if any(each.partition("=")[0] in gap for each in record["settings"].split()):
        reasons.append(f"the figure is for {record['settings']}")
    return NotComparable(reasons, figure_of(record)) if reasons else figure_of(record)


def _shortfalls(result: Result, record: Record) -> list[str]:
    """What, apart from its settings, keeps `result` from being the paper's experiment."""
    run, reasons = result.runs[0], []
    if result.superseded:
        reasons.append("run superseded")
    if run.method.code:
        reasons.append("edited or own code")
    n_subjects, all_subjects = len(run.info["folds"]), result.config.dataset.get("n_subjects")
    n_trials = sum(run.info["class_counts"])
    if n_subjects != all_subjects:
        reasons.append(f"{n_subjects} of {all_subjects} subjects")
    elif n_trials != (all_trials := N_TRIALS.get(record["dataset"], n_trials)):
        reasons.append(f"{n_trials} trials, not {all_trials}")
    if of_kind(result.marks, "incomplete") or result.lost_seeds:
        reasons.append("run incomplete")
    return reasons


def figure_of(record: Record) -> Published:
    notes = [f"Published: {record['table']} of {PAPERS[record['paper']]}."]
    notes.append(PAPER_NOTES.get(record["paper"], ""))
    notes += [CHOSEN_ON_TEST.get(record["chosen_on_test"], "")]
    notes += re.split(r"(?<=\.) (?=The )", record["note"])  # rows share some of their sentences
    scores = ("accuracy", "accuracy_sd", "f1", "f1_sd", "kappa")
    return Published(
        **{name: float(record[name] or "nan") for name in scores},
        chosen_on_test=bool(record["chosen_on_test"]),
        notes=list(filter(None, notes)),
        record=record,
    )


def _gaps(run: StoredRun, candidates: list[Record]) -> Iterator[tuple[Record, list[str]]]:
    """Each candidate, with the used settings in which `run` is not that experiment."""
    used = run.method.settings
    facts = DataInfo(
        run.info["ch_names"],
        run.info["classes"],
        continuous="preprocess.continuous" in used,
        overlapping="protocol.purge" in used,
    )
    ours, stored = used | _data_of(run.config), flat_settings(run.config)
    for record in candidates:
        paper = paper_config(record)
        theirs = used_settings(paper, run.models, facts)[0] | _data_of(paper)
        # A setting that is newer than the run had its default.
        newer = {key: value for key, value in stored.items() if key in theirs}
        yield record, (gap := differing(newer | ours, theirs))
        if not gap:
            return


def _data_of(config: Config) -> Settings:
    """With the channels and window as asked for: `DataInfo` would give the paper the run's."""
    steps = config.preprocess
    return data_settings(config) | {
        "preprocess.channels": steps.channels and listed_channels(steps.channels),
        "preprocess.exclude": steps.exclude,
        "preprocess.tmax": steps.tmax,
    }


def published_cost(config: Config, shape: Shape) -> Record | str:
    """The row of `papers/complexity.csv` for this network and input, or why there is none."""

    def architecture(settings: Settings) -> Settings:
        settings = spelt_out(settings, shape.n_chans, shape.n_classes)
        return {key: value for key, value in settings.items() if _SETS_SIZE.fullmatch(key)}

    candidates = [each for each in records("complexity") if each["model"] == config.names["model"]]
    if not candidates:
        return "none for this model"
    size = f"{shape.n_chans}x{shape.n_times}x{shape.n_classes}"
    if not (fitting := [each for each in candidates if each["shape"] == size]):
        sizes = dict.fromkeys(each["shape"].replace("x", "×") for each in candidates)
        return f"only for {', '.join(sizes)}"
    ours = architecture(flat_settings(config))
    same = (each for each in fitting if not differing(ours, architecture(paper_settings(each))))
    return next(same, "other architecture")
