"""Time whole studies against other software: `make bench`.

Each side is a whole command on one core, and starts without a cache of trials or results.
"""

import argparse
import importlib.util
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from measure import CHANNELS, SIMULATED, TINY, Cost, measure, mibench_command

from mibench.data.simulated import Simulated
from mibench.terminal import say, show_table

SCRIPTS = Path(__file__).resolve().parent
DATA = Path(os.environ.get("MIBENCH_TEST_DATA", SCRIPTS.parents[1] / "shared" / "data")).resolve()
HEADER = ["Study", "Ours s (CPU)", "Peer s (CPU)", "Ratio", "Goal", "Ours %", "Peer %"]
Rows = Iterator[list[str]]


def ours(arguments: str, folder: Path, *more: str) -> tuple[Cost, Path]:
    """The command's cost, and its run's folder."""
    cost = measure([*mibench_command(arguments, folder), *more], one_core=True)
    return cost, next(folder.glob("runs/*/scores.csv")).parent


def _seconds(cost: Cost) -> str:
    return f"{cost.seconds:.1f} ({cost.cpu_seconds:.1f})"


def _percent(scores: pd.DataFrame) -> str:
    return f"{100 * scores['accuracy'].mean():.1f}"


def against_peer(name: str, goal: str, cost: Cost, run: Path, peer: list[str]) -> list[str]:
    """Run the script `peer`, which must train as many trials and epochs in each fold as `run`."""
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "scores.csv")
        peer_cost = measure([str(SCRIPTS / peer[0]), *peer[1:], str(file)], one_core=True)
        scores = [pd.read_csv(each).sort_values("subject") for each in (run / "scores.csv", file)]
    work = [each[["subject", "n_train", "n_epochs"]].to_numpy(int).tolist() for each in scores]
    if work[0] != work[1]:
        sys.exit(f"{name}: the two sides' subjects, training trials or epochs differ: {work}")
    ratio = f"{peer_cost.seconds / cost.seconds:.1f}x"
    return [name, _seconds(cost), _seconds(peer_cost), ratio, goal, *map(_percent, scores)]


def eegnet(folder: Path, options: argparse.Namespace) -> Rows:
    edf = DATA / "mne_data/MNE-eegbci-data/files/eegmmidb/1.0.0"
    files = {
        str(n): [str(edf / f"S{n:03d}/S{n:03d}R{run:02d}.edf") for run in (4, 8, 12)]
        for n in range(1, 17)
    }
    if missing := [file for each in files.values() for file in each if not Path(file).is_file()]:
        say(f"Skipped eegnet: there is no {missing[0]}. Set MIBENCH_TEST_DATA to its data folder.")
        return
    if not importlib.util.find_spec("braindecode"):
        say("Skipped eegnet: braindecode is not installed. Run `make braindecode`.")
        return
    arguments = f"model=eegnet dataset=physionet subjects=[{','.join(files)}] protocol=loso "
    arguments += f"test_subjects=[1,2,3,4] trainer.max_epochs={options.epochs} "
    arguments += "trainer.patience=null trainer.shuffle=true loss.class_weights=false"
    cost, run = ours(arguments, folder, f"data_dir='{DATA / 'mne_data'}'")
    folds = [json.loads(file.read_text()) for file in sorted(run.glob("folds/*/split.json"))]
    study = {"files": files, "ch_names": CHANNELS, "folds": folds, "n_epochs": options.epochs}
    (folder / "study.json").write_text(json.dumps(study))
    name = f"EEGNet, PhysioNet 1-16, 4 folds of {options.epochs} epochs; braindecode"
    yield against_peer(name, "11x", cost, run, ["peer_braindecode.py", str(folder / "study.json")])


def write_recordings(folder: Path, n_subjects: int, n_trials: int) -> None:
    """A FIF file for each simulated subject, with an effect too weak for a score of 100 %."""
    source = Simulated(n_subjects=n_subjects, n_trials=n_trials, ch_names=CHANNELS, effect=0.2)
    folder.mkdir(parents=True)
    for subject in source.subjects():
        session = next(source.recordings(subject))
        info = mne.create_info(CHANNELS, session.sfreq, "eeg")
        raw = mne.io.RawArray(1e-6 * np.hstack(list(session.signals)), info, verbose=False)
        cues = np.arange(n_trials) * session.signals.shape[-1] / session.sfreq - session.tmin
        raw.set_annotations(mne.Annotations(cues, 4, session.labels))
        raw.save(folder / f"{subject}_raw.fif", verbose=False)


def against_moabb(model: str, settings: str, n_trials: int, folder: Path, n_subjects: int) -> Rows:
    recordings = folder / "recordings"
    write_recordings(recordings, n_subjects, n_trials)
    # MOABB withholds no validation subjects, and its filter is of order 4.
    arguments = f"model={model} {settings} protocol=loso validation=if_needed preprocess.order=4 "
    arguments += "preprocess.tmax=4 dataset=files dataset.pattern='{subject}_raw.fif' "
    arguments += "dataset.events={left_hand:left_hand,right_hand:right_hand}"
    cost, run = ours(arguments, folder / "ours", f"dataset.path='{recordings}'")
    name = f"{model}, {n_subjects} simulated subjects of {n_trials} trials; MOABB"
    goal = "4x" if model == "csp" else "3x"
    yield against_peer(name, goal, cost, run, ["peer_moabb.py", model, str(recordings)])


def csp(folder: Path, options: argparse.Namespace) -> Rows:
    settings = "model.n_filters=6 model.order=farthest model.trace_norm=false"  # pyRiemann's
    return against_moabb("csp", settings, options.trials or 100, folder, options.subjects or 50)


def tangent_space(folder: Path, options: argparse.Namespace) -> Rows:
    return against_moabb("tangent_space", "", options.trials or 40, folder, options.subjects or 50)


def fbcsp(folder: Path, options: argparse.Namespace) -> Rows:
    n_trials = options.trials or 200
    for n_subjects in [options.subjects] if options.subjects else [5, 10, 20]:
        arguments = f"model=fbcsp model.classifier=lda protocol=loso {SIMULATED} "
        arguments += f"dataset.n_subjects={n_subjects} dataset.n_trials={n_trials // 2}"
        cost, run = ours(arguments, folder / str(n_subjects))
        name = f"fbcsp, {n_subjects} simulated subjects of {n_trials} trials"
        goal = "45 s" if (n_subjects, n_trials) == (20, 200) else ""
        yield [name, _seconds(cost), "", "", goal, _percent(pd.read_csv(run / "scores.csv")), ""]


def recommended(folder: Path, options: argparse.Namespace) -> Rows:
    arguments = "experiment=recommended dataset.n_subjects=2 dataset.n_trials=100 "
    cost, run = ours(f"{arguments} trainer.max_epochs={options.epochs}", folder)
    scores = pd.read_csv(run / "scores.csv")
    name = f"recommended, 2 simulated subjects, {options.epochs} epochs"
    count = f"{len(scores) / scores['subject'].nunique():g} training a subject"
    yield [name, _seconds(cost), "", count, "1", _percent(scores), ""]


def again(folder: Path, options: argparse.Namespace) -> Rows:
    sweep = f"experiment=min2net_beta_grid dataset=simulated dataset.n_subjects=2 {TINY}"
    for name, arguments, goal in (("CSP command", "model=csp", 2), ("27-cell sweep", sweep, 4)):
        command = mibench_command(arguments, folder / str(goal))
        measure([*command, "n_jobs=2"])
        cost = sorted(measure(command, one_core=True) for _ in range(3))[1]
        yield [f"A finished {name} again", _seconds(cost), "", "", f"{goal} s", "", ""]


STUDIES = {each.__name__: each for each in (eegnet, csp, tangent_space, fbcsp, recommended, again)}
# Run first and not reported, or whichever side came first after an install would pay for reading
# the libraries from disk, and ours for compiling its loops.
WARM_UP = argparse.Namespace(epochs=1, subjects=3, trials=20)


def rows_of(name: str, options: argparse.Namespace) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as scratch:
        return list(STUDIES[name](Path(scratch), options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default, all")
    parser.add_argument("--epochs", type=int, default=20, help="of eegnet and recommended")
    parser.add_argument("--subjects", type=int, help="of csp, tangent_space and fbcsp")
    parser.add_argument("--trials", type=int, help="of each of their subjects")
    options = parser.parse_args()
    if set(options.studies) - STUDIES.keys():
        parser.error(f"choose from {', '.join(STUDIES)}")
    rows: list[list[str]] = []
    for name in options.studies or STUDIES:
        say(f"Timing {name}")
        if name != "again":  # which times a second run anyway
            is_skipped = not rows_of(name, WARM_UP)
            if is_skipped:
                continue
        rows += rows_of(name, options)
    if rows:
        show_table(HEADER, rows)


if __name__ == "__main__":
    main()
