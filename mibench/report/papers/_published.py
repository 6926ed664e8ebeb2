"""The papers' figures, and the check that a run may stand beside one. See README.md."""

import re
from dataclasses import dataclass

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


def paper_settings(record: Record) -> Settings:
    """The configuration behind a published figure, by dotted key."""
    return flat_settings(paper_config(record))


def published_score(result: Result) -> Published | str:
    """The paper's figure for exactly this experiment, or in a few words why there is none."""
    if result.picked:
        return Unpublished("not in the papers")
    run, candidates = result.runs[0], records("scores")
    info = run.info
    if result.is_simulated:
        return Unpublished("simulated data")
    for group in ("dataset", "model", "protocol"):
        candidates = [each for each in candidates if each[group] == result.name(group)]
        if not candidates:
            return Unpublished(f"none for this {group}")
    if obstacle := candidates[0]["obstacle"]:
        return obstacle
    if result.superseded:
        return "run superseded"
    if run.method.code:
        return "edited or own code"
    n_subjects, all_subjects = len(info["folds"]), result.config.dataset.get("n_subjects")
    if n_subjects != all_subjects:
        return f"{n_subjects} of {all_subjects} subjects"
    if of_kind(result.marks, "incomplete") or result.lost_seeds:
        return "run incomplete"

    gaps = [_gap(run, paper_config(each)) for each in candidates]
    gap, record = min(zip(gaps, candidates, strict=True), key=lambda pair: len(pair[0]))
    if len(gap) > 2:
        return f"other {', '.join(gap[:2])} and {len(gap) - 2} more"
    if gap:
        return f"other {', '.join(gap)}"
    n_trials = sum(info["class_counts"])
    all_trials = N_TRIALS.get(record["dataset"], n_trials)
    if n_trials != all_trials:
        return f"{n_trials} trials, not {all_trials}"
    return _figure_of(record)


def _figure_of(record: Record) -> Published:
    notes = [f"Published: {record['table']} of {PAPERS[record['paper']]}."]
    notes.append(PAPER_NOTES.get(record["paper"], ""))
    notes += [CHOSEN_ON_TEST.get(record["chosen_on_test"], ""), record["note"]]
    scores = ("accuracy", "accuracy_sd", "f1", "f1_sd", "kappa")
    return Published(
        **{name: float(record[name] or "nan") for name in scores},
        chosen_on_test=bool(record["chosen_on_test"]),
        notes=list(filter(None, notes)),
    )


def _gap(run: StoredRun, paper: Config) -> list[str]:
    """The used settings in which `run` is not the paper's experiment."""
    used = run.method.settings
    facts = DataInfo(
        run.info["ch_names"],
        run.info["classes"],
        continuous="preprocess.continuous" in used,
        overlapping="protocol.purge" in used,
    )
    theirs = used_settings(paper, run.models, facts)[0] | _data_of(paper)
    # A setting that is newer than the run had its default.
    newer = {key: value for key, value in flat_settings(run.config).items() if key in theirs}
    return differing(newer | used | _data_of(run.config), theirs)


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
