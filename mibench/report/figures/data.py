"""Figures of the trials themselves. MNE computes; each subject weighs the same."""

from collections.abc import Iterator, Sequence
from typing import Any

import mne
import numpy as np

from mibench.data._edges import subtracted
from mibench.data.channels import canonical
from mibench.data.trials import Trials
from mibench.errors import MibenchError
from mibench.report.figures.example import thinned
from mibench.report.figures.style import GREY, ORANGE, WIDTH, Missing, Plot, colour, panels, wrapped
from mibench.report.wording import counted

Band = tuple[float | None, float | None] | None

MOST_TRIALS = 100  # of a subject and class
MOST_SUBJECTS = 24  # with a panel of amplitudes each
ERD_BAND = (4.0, 40.0)
EDGE_SECONDS = 0.25  # half of the window in time, within which the trial's ends distort


def choose_channels(trials: Trials, wanted: Sequence[str]) -> list[str]:
    """`wanted`; or else C3 and C4, or else the first two."""
    names = trials.ch_names
    known = {canonical(name): name for name in names}
    if missing := [name for name in wanted if canonical(name) not in known]:
        raise MibenchError(
            f"--channels: the trials have no {', '.join(missing)}. Choose among "
            f"{', '.join(names)}, or change preprocess.channels."
        )
    chosen = dict.fromkeys(map(canonical, wanted or ("C3", "C4")))
    return [known[name] for name in chosen if name in known] or names[:2]


def _by_subject_and_class(trials: Trials, picks: list[str]) -> Iterator[list[mne.EpochsArray]]:
    """For each subject that has them all, each class's training trials, in the trials' own unit."""
    info = mne.create_info(picks, trials.sfreq, "eeg")
    columns = [trials.ch_names.index(name) for name in picks]
    found = False
    for subject in trials.subjects:
        own = (trials.subject == subject) & ~trials.is_test & ~trials.rejected
        rows = [np.flatnonzero(own & (trials.labels == i)) for i in range(len(trials.classes))]
        if all(map(len, rows)):
            found = True
            signals = (trials.signals[thinned(each, MOST_TRIALS)][:, columns] for each in rows)
            if trials.edges == "extend":  # without a band, drift would leak through the tapers
                signals = (subtracted(each, trials.sfreq, (), line=True) for each in signals)
            yield [mne.EpochsArray(each, info, tmin=trials.tmin, verbose=False) for each in signals]
    if not found:
        raise Missing("No subject has training trials of every class.")


def _marks(trials: Trials) -> list[str]:
    return ["simulated data"] if trials.simulated else []


def spectra(trials: Trials, picks: list[str], band: Band, unit: str) -> Plot:
    n_times = trials.signals.shape[-1]
    options: dict[str, Any] = {"n_fft": min(n_times, round(trials.sfreq)), "window": "hann"}
    low, high = band or (None, None)
    options |= {"fmin": low or 1.0, "fmax": high or trials.sfreq / 2}
    if options["fmax"] - options["fmin"] < 2 * trials.sfreq / options["n_fft"]:
        raise Missing("The trials are too short for so narrow a band.")
    levels = []  # (n_subjects, n_classes, n_picks, n_freqs)
    for classes in _by_subject_and_class(trials, picks):
        own = [each.compute_psd("welch", verbose=False, **options) for each in classes]
        levels.append([10 * np.log10(each.get_data().mean(0) + 1e-20) for each in own])
    means, freqs = np.mean(levels, axis=0), own[0].freqs
    width = min(WIDTH, 3.5 * len(picks))
    figure, axes_list = panels(len(picks), 3, 2.3, width, sharex=True, sharey=True)
    for index, (axes, name) in enumerate(zip(axes_list, picks, strict=True)):
        lines = [axes.plot(freqs, x[index], color=colour(i))[0] for i, x in enumerate(means)]
        axes.set(title=name, xlabel="Frequency (Hz)")
    # A notch or a flat channel would otherwise take up the whole scale.
    axes.set_ylim(max(means.min(), means.max() - 30) - 1, means.max() + 2)
    figure.supylabel("Power (dB re 1 µV²/Hz)" if unit == "µV" else "Power (dB)")
    figure.legend(lines, map(wrapped, trials.classes), loc="outside upper center", ncols=4)
    caption = (
        "Welch's spectrum of each class after preprocessing, averaged in dB over "
        f"{counted(len(levels), 'subject')}."
    )
    return Plot(figure, caption, _marks(trials))


def erd(trials: Trials, picks: list[str], band: Band) -> Plot:
    """Power over time and frequency, as a change from a baseline."""
    low, high = band or (None, None)
    top = min(high or np.inf, ERD_BAND[1], trials.sfreq / 2 - 2)
    freqs = np.arange(np.ceil(max(low or 0, ERD_BAND[0])), top + 1e-9)
    if len(freqs) < 3 or trials.duration < 1:
        raise Missing("The trials are shorter than 1 s, or hold too little of 4-40 Hz.")
    start, stop = trials.tmin + EDGE_SECONDS, trials.tmin + trials.duration - EDGE_SECONDS
    has_baseline = start <= -2 * EDGE_SECONDS and stop > 0
    options = {"n_cycles": 2 * EDGE_SECONDS * freqs, "time_bandwidth": 2.0, "verbose": False}
    options |= {"decim": max(1, int(trials.sfreq // 20)), "average": True}
    changes = []  # (n_subjects, n_classes, n_picks, n_freqs, n_times)
    for classes in _by_subject_and_class(trials, picks):
        maps = [each.compute_tfr("multitaper", freqs, **options) for each in classes]
        maps = [each.crop(start, stop, include_tmax=False) for each in maps]
        for each in maps:
            each.data += 1e-20  # a flat channel has no change, and must not hide other subjects'
        if has_baseline:
            for each in maps:
                each.apply_baseline((None, -EDGE_SECONDS), "percent", verbose=False)
            changes.append([each.data for each in maps])
        else:
            power = np.array([each.data for each in maps])
            changes.append(power / power.mean(axis=(0, 3), keepdims=True) - 1)
    means = 100 * np.mean(changes, axis=0)

    width = min(WIDTH, 1 + 3 * len(picks))
    count = len(trials.classes) * len(picks)
    figure, axes_list = panels(count, len(picks), 1.7, width, sharex=True, sharey=True)
    limit = np.abs(means).max().clip(1, 100)
    for axes, (label, pick) in zip(axes_list, np.ndindex(*means.shape[:2]), strict=True):
        mesh = axes.pcolormesh(
            maps[0].times, freqs, means[label, pick], cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        mesh.set_rasterized(True)
        axes.set_title(f"{picks[pick]}, {wrapped(trials.classes[label], 30)}")
        if start < 0 < stop:
            axes.axvline(0, color="black", linestyle=":", linewidth=0.8)
    figure.supxlabel("Time from the cue (s)")
    figure.supylabel("Frequency (Hz)")
    figure.colorbar(mesh, ax=axes_list, label="Change in power (%)", extend="max")
    caption = (
        f"ERD (blue) and ERS (red): power relative to that from {start:g} to -{EDGE_SECONDS} s"
    )
    if not has_baseline:
        caption = (
            "These trials have no baseline before the cue, so this is not true ERD/ERS. It shows "
            "power relative to its mean over all classes and times"
        )
    caption += (
        f"; multitaper, averaged over {counted(len(changes), 'subject')}. Imagining one hand "
        "typically lowers 8-30 Hz over the opposite hemisphere."
    )
    return Plot(figure, caption, _marks(trials))


def amplitudes(trials: Trials, unit: str, reject: float | None) -> Plot:
    """It shows no class, so the test part is drawn too."""
    peaks = {}
    for subject in trials.subjects:
        rows = np.flatnonzero(trials.subject == subject)
        peaks[subject] = rows, np.ptp(trials.signals[rows], axis=-1).max(axis=-1)
    largest = sorted(peaks, key=lambda subject: -peaks[subject][1].max())[:MOST_SUBJECTS]
    subjects = [subject for subject in trials.subjects if subject in largest]
    n_columns = 3 if len(subjects) <= 9 else 4
    height = 2.2 if len(subjects) <= 3 else 1.4
    figure, axes_list = panels(len(subjects), n_columns, height, sharey=True)
    legend = {}
    for axes, subject in zip(axes_list, subjects, strict=True):
        rows, values = peaks[subject]
        is_test, rejected = trials.is_test[rows], trials.rejected[rows]
        kinds = {
            "training part": (~is_test & ~rejected, colour(0)),
            "test part": (is_test & ~rejected, GREY),
            "rejected": (rejected, ORANGE),
        }
        for label, (mask, ink) in kinds.items():
            if mask.any():
                numbers = trials.trial[rows[mask]]
                legend[label] = axes.scatter(numbers, values[mask], s=5, color=ink, linewidths=0)
        if reject and unit == "µV":
            axes.axhline(reject, color=ORANGE, linestyle=":", linewidth=0.8)
        axes.set_title(wrapped(f"Subject {subject}"))
    axes.set_ylim(bottom=0)
    figure.supxlabel("Trial, in recorded order")
    figure.supylabel(f"Peak to peak ({unit})")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=3, markerscale=2)
    caption = "Each trial's largest peak-to-peak amplitude over the channels, after preprocessing."
    if len(subjects) < len(peaks):
        caption += (
            f" Of {len(peaks)} subjects, the {len(subjects)} with the largest amplitudes are shown."
        )
    return Plot(figure, caption, _marks(trials))
