"""A small decoder that needs no training, and signals to stream through it."""

import numpy as np

from mibench.data.align import Reference
from mibench.data.source import Recording
from mibench.decoder import Decoder, Member
from mibench.models.build import Shape, build_model
from mibench.settings import Preprocess

NEEDED = ["C3", "Cz", "C4"]
SENT = ["EEG C4-REF", "Fz", "c3", "Cz"]  # as an amplifier might name and order them
CLASSES = ["left", "right"]


def small_decoder(**steps):
    """A tangent space with made-up weights. Aligned, it has a made-up reference."""
    steps = Preprocess(**{"tmax": 1.0} | steps)
    shape = Shape(3, round((steps.tmax - steps.tmin) * steps.sfreq), 2, steps.sfreq, NEEDED)
    config = {"_target_": "mibench.models.classical.TangentSpace"}
    model = build_model(config, shape)
    weights = np.array([[0.9, 0.5, -0.4, -0.1, 0.7, -0.8]])
    model.load_arrays(
        {"references": np.eye(3)[None], "coefficients": weights, "intercepts": np.zeros(1)}
    )
    reference = Reference(np.diag([20.0, 50, 90]) + 5, 2) if steps.aligned else None
    return Decoder([Member(config, model)], shape, CLASSES, steps, reference=reference)


def broken_decoder():
    """Its output is NaN, as a network's is when a huge sample overflows it."""
    decoder = small_decoder()
    model = decoder.members[0].model
    model.load_arrays(model.arrays() | {"intercepts": np.array([np.nan])})
    return decoder


def noise(seconds, sfreq, seed=0):
    """Microvolts (4, n_samples) on `SENT`, with an offset and a power that grows."""
    n_samples = round(seconds * sfreq)
    white = np.random.default_rng(seed).normal(0, 10, (4, n_samples))
    return 300 + white * np.linspace([1, 1, 2, 1], [2, 1, 1, 1.5], n_samples).T


def recording_of(signals, sfreq, cues):
    labels = [CLASSES[index % 2] for index in range(len(cues))]
    onsets = np.round(np.array(cues) * sfreq).astype(int)
    return Recording(
        name="x", signals=signals, sfreq=sfreq, ch_names=SENT, labels=labels, onsets=onsets
    )


def probabilities(predictions):
    return np.array([each.probabilities for each in predictions])
