"""Figures of the trials, and of what a network makes of them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mibench.data.channels import canonical
from mibench.data.trials import by_session, session_numbers
from mibench.models.classical import Classical
from mibench.report.figures.example import Example, thinned
from mibench.report.figures.style import (
    GREY,
    ORANGE,
    WIDTH,
    Missing,
    Plot,
    colour,
    marker,
    name_ticks,
    panels,
    wrapped,
)

MOST_POINTS = 450  # t-SNE takes about a second for each 200
MOST_SUBJECTS = 9


def reconstruction(example: Example) -> Plot | None:
    if not example.declares("reconstruction", "reconstruct"):
        return None
    import torch

    model: Any = example.decoder.members[0].model
    if not example.run.config.loss.beta1:
        raise Missing("With loss.beta1=0 the decoder is not trained.")
    trials, rows = example.trials, example.test_rows
    signals = np.asarray(trials.signals[rows])
    with torch.no_grad():
        decoded = model.eval().reconstruct(torch.tensor(signals)).numpy()
    signals = signals[..., : decoded.shape[-1]]
    names = [canonical(name) for name in trials.ch_names]
    picks = [names.index(n) for n in ("C3", "C4") if n in names] or list(range(len(names)))[:2]
    firsts = np.unique(trials.labels[rows], return_index=True)[1][:4]
    figure, axes_list = panels(len(firsts) * len(picks), len(picks), 1.45, sharex=True, sharey=True)
    times = trials.tmin + np.arange(signals.shape[-1]) / trials.sfreq
    cases = ((first, pick) for first in firsts for pick in picks)
    for axes, (first, pick) in zip(axes_list, cases, strict=True):
        lines = axes.plot(times, signals[first, pick], color=GREY, linewidth=0.7)
        lines += axes.plot(times, decoded[first, pick], color=ORANGE, linewidth=0.9)
        label = trials.classes[trials.labels[rows[first]]]
        axes.set(title=f"{trials.ch_names[pick]}, {wrapped(label, 40)}", xlim=times[[0, -1]])
    steps = example.run.config.preprocess
    figure.supxlabel("Time from the cue (s)")
    figure.supylabel("Amplitude" if steps.zscore or steps.aligned else "Amplitude (µV)")
    figure.legend(lines, ["input", "reconstruction"], loc="outside upper center", ncols=2)
    explained = 1 - np.mean((signals - decoded) ** 2) / signals.var()
    caption = (
        f"The first test trial of each class and its reconstruction, for {example.origin}. Over "
        f"all its test trials and channels, the reconstruction's R² is {explained:z.2f}."
    )
    return Plot(figure, caption, example.result.marks)


def feature_map(example: Example) -> Plot | None:
    """One decoder embeds every trial, since the features of two decoders share no axes."""
    if isinstance(example.decoder.members[0].model, Classical):
        return None
    trials, subject = example.trials, example.key[0]
    own = thinned(example.test_rows, MOST_POINTS // 2)
    if len(own) < 8:
        raise Missing(f"{len(own)} test trials are too few for t-SNE.")
    chosen = [subject, *[name for name in trials.subjects if name != subject][: MOST_SUBJECTS - 1]]
    chosen = [name for name in trials.subjects if name in chosen]
    figure, axes = panels(3 if len(chosen) > 1 else 1, 3, 2.9, WIDTH if len(chosen) > 1 else 3)
    _scatter(axes[0], _embedded(example, own), trials.labels[own], trials.classes)
    axes[0].set_title(wrapped(f"Subject {subject}, by class", 34))
    caption = f"t-SNE of the features of the network of {example.origin}: its test trials"
    if len(chosen) > 1:
        pools = [
            own if name == subject else np.flatnonzero((trials.subject == name) & trials.is_test)
            for name in chosen
        ]
        rows = np.concatenate([thinned(pool, MOST_POINTS // len(chosen)) for pool in pools])
        points = _embedded(example, rows)
        _scatter(axes[1], points, trials.labels[rows], trials.classes)
        _scatter(axes[2], points, np.array([chosen.index(s) for s in trials.subject[rows]]), chosen)
        axes[1].set_title(f"{len(chosen)} subjects, by class")
        axes[2].set_title(f"{len(chosen)} subjects, by subject")
        caption += f" (left), and a sample of the test parts of {len(chosen)} subjects"
        if not example.run.protocol.within_subject:
            caption += ". The other subjects' trials served to train or validate this network"
    return Plot(figure, caption + ".", example.result.marks)


def _embedded(example: Example, rows: np.ndarray) -> np.ndarray:
    """(n_rows, 2)."""
    import torch
    from sklearn.manifold import TSNE

    from mibench.models.base import Network

    network = example.decoder.members[0].model
    assert isinstance(network, Network)
    parts = np.array_split(np.arange(len(rows)), len(rows) // 32 + 1)
    if network.adapts_to_sessions:
        parts = by_session(session_numbers(example.trials)[rows])
    chunks = (example.trials.signals[rows[part]] for part in parts)
    with torch.no_grad():
        inputs = (torch.tensor(network.transform(np.asarray(chunk))) for chunk in chunks)
        features = torch.cat([network.eval().embed(x).flatten(1) for x in inputs]).numpy()
    features = features[np.argsort(np.concatenate(parts))]
    if not np.ptp(features, axis=0).any():
        raise Missing("The network gives every trial the same features.")
    tsne = TSNE(perplexity=min(30, (len(rows) - 1) / 3), max_iter=500, random_state=0)
    return tsne.fit_transform(features)


def _scatter(axes: Axes, points: np.ndarray, groups: np.ndarray, names: list[str]) -> None:
    handles = [
        axes.scatter(
            points[groups == index, 0],
            points[groups == index, 1],
            s=8,
            color=colour(index),
            marker=marker(index),
            alpha=0.8,
            linewidths=0,
        )
        for index in range(len(names))
    ]
    axes.set(xticks=[], yticks=[], box_aspect=1)
    axes.spines[:].set(visible=True, color="0.75")
    axes.legend(
        handles,
        [wrapped(name, 20) for name in names],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=max(1, 32 // (4 + max(map(len, names)))),
        markerscale=1.6,
        handletextpad=0,
        columnspacing=0.6,
    )


def band_energy(example: Example) -> Plot:
    """The data themselves, whatever the model."""
    from scipy.signal import periodogram

    trials = example.trials
    low, high = example.run.config.preprocess.band or (None, None)
    edges = np.arange(max(low or 0, 4), min(high or 40, 40, trials.sfreq / 2) + 1e-9, 2.0)
    if len(edges) < 3 or trials.duration < 0.5:
        raise Missing("The trials are too short, or hold too little of 4-40 Hz.")

    def decibels(rows: np.ndarray) -> np.ndarray:
        signals = trials.signals[thinned(rows, 200)]
        detrend = "linear" if trials.edges == "extend" else "constant"
        frequencies, density = periodogram(signals, trials.sfreq, "hann", detrend=detrend)
        bins = np.digitize(frequencies, edges)
        power = [density[..., bins == band].mean(-1) * 2 for band in range(1, len(edges))]
        return 10 * np.log10(np.stack(power, axis=-1) + 1e-20).mean(0)

    labels = range(len(trials.classes))
    rows = [[(trials.subject == s) & (trials.labels == c) for c in labels] for s in trials.subjects]
    whole = [own for own in rows if all(mask.any() for mask in own)]
    if not whole:
        raise Missing("No subject has trials of every class.")
    # (n_classes, n_chans, n_bands)
    energy = np.mean([[decibels(np.flatnonzero(mask)) for mask in own] for own in whole], axis=0)
    contrasts, n_chans = energy - energy.mean(0), len(trials.ch_names)
    height = min(1.3 + 0.12 * n_chans, 9)
    figure, (overall, *by_class) = panels(1 + len(labels), 5, height, sharex=True, sharey=True)
    grid, limit = (edges, np.arange(n_chans + 1) - 0.5), np.abs(contrasts).max()
    # What a filter has removed would otherwise take up the whole scale.
    floor = max(energy.mean(0).min(), energy.mean(0).max() - 20)
    mesh = overall.pcolormesh(*grid, energy.mean(0), cmap="viridis", vmin=floor, edgecolor="face")
    overall.set(title="All classes", xlabel="Frequency (Hz)", ylim=(n_chans - 0.5, -0.5))
    overall.locator_params(axis="x", nbins=5, steps=[1, 5, 10])
    name_ticks(overall.yaxis, trials.ch_names)
    figure.colorbar(mesh, label="Energy (dB)", extend="min", aspect=8 * height)
    for axes, name, contrast in zip(by_class, trials.classes, contrasts, strict=True):
        mesh = axes.pcolormesh(
            *grid, contrast, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolor="face"
        )
        axes.set(title=wrapped(name), xlabel="Frequency (Hz)")
    figure.colorbar(mesh, ax=by_class, label="Difference (dB)", aspect=8 * height)
    caption = (
        "Energy of the preprocessed trials in bands of 2 Hz, and each class's difference from the "
        f"mean of the classes; averaged over {len(whole)} subjects. Imagining one hand typically "
        "lowers 8-30 Hz over the opposite hemisphere."
    )
    return Plot(figure, caption, example.result.marks)
