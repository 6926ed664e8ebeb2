"""A replay: accuracy and decisions against time from the cue, and the probabilities as they ran."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binomtest

from mibench.deploy.replay import Course, Replay
from mibench.report.figures.style import BLUE, GREY, WIDTH, Plot, colour, wrapped

SECONDS_SHOWN = 130


def replay_plot(replay: Replay) -> Plot:
    figure = Figure(figsize=(WIDTH, 4.4), layout="constrained")
    axes = figure.subplot_mosaic("AB;CC", height_ratios=[1.25, 1])
    _accuracy(axes["A"], replay)
    _decisions(axes["B"], replay)
    _course(axes["C"], replay.courses[0])
    return Plot(figure, "A decoder's predictions as the signal arrives.", replay.marks)


def _accuracy(axes: Axes, replay: Replay) -> None:
    time, counts, accuracy = (replay.curve[name] for name in ("time", "n_trials", "accuracy"))
    tests = (binomtest(round(share * n), n) for share, n in zip(accuracy, counts, strict=True))
    low, high = np.array([test.proportion_ci(method="wilson") for test in tests]).T
    axes.fill_between(time, 100 * low, 100 * high, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(time, 100 * accuracy, color=BLUE, label="stream, 95 % interval")
    offline = 100 * replay.summary["accuracy_offline"]
    axes.plot(replay.window_end, offline, "D", color="black", markersize=4, label="offline")
    chance = 100 * replay.decisions["label"].value_counts(normalize=True).max()
    axes.axhline(chance, color=GREY, linestyle="--", linewidth=0.8, label="largest class")
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.set(xlabel="Time from the cue (s)", ylabel="Accuracy (%)", ylim=(0, 102))
    axes.set_title(f"Accuracy in {replay.summary['n_trials']} trials")
    axes.legend(loc="lower right", fontsize=7)


def _decisions(axes: Axes, replay: Replay) -> None:
    trials, limit = replay.decisions, replay.courses[0].rule.limit
    correct = trials["decision"] == trials["label"]
    # Not in colours, which stand for the classes below.
    for name, chosen, dashes in (("correct", correct, "-"), ("wrong", ~correct, "--")):
        times = np.sort(trials["time_to_decision"][chosen].dropna())
        shares = 100 * np.r_[np.arange(len(times) + 1), len(times)] / len(trials)
        axes.step(np.r_[0, times, limit], shares, dashes, where="post", color="black", label=name)
    axes.set(xlabel="Time from the cue (s)", ylabel="Trials decided (%)", ylim=(-2, 102))
    axes.set_title(f"Decisions: {replay.summary['bits_per_minute']:.2f} bits per minute")
    axes.legend(loc="upper left", fontsize=7)


def _course(axes: Axes, course: Course) -> None:
    for index, name in enumerate(course.classes):
        line = course.probabilities[:, index]
        axes.plot(course.times, line, color=colour(index), linewidth=0.7, label=wrapped(name, 14))
        own = course.labels == name
        for start, end in zip(course.cues[own], course.trial_ends[own], strict=True):
            axes.axvspan(start, end, color=colour(index), alpha=0.15, linewidth=0)
    false = course.false_activations
    others = np.setdiff1d(course.activations, false)
    for name, found, style in (("activation", others, "v"), ("false", false, "x")):
        heights = np.full(len(found), 1.07)
        axes.plot(course.times[found], heights, style, color="black", markersize=3.5, label=name)
    axes.axhline(course.rule.threshold, color=GREY, linestyle="--", linewidth=0.8)
    start = max(course.cues[0] - 10, 0)
    axes.set(xlim=(start, min(course.duration, start + SECONDS_SHOWN)), ylim=(0, 1.13))
    axes.set(xlabel="Time in the recording (s)", ylabel="Probability")
    axes.set_title(f"{wrapped(course.name, 60)}, with each trial shaded by its class")
    # Named one by one, since a legend would pass over a class whose name begins with _.
    lines = axes.get_lines()[:-1]
    names = [str(line.get_label()) for line in lines]
    axes.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=7)
