"""A reader for a lab's own format. Run this file to write two simulated recordings beside it."""

import json
from pathlib import Path

import mne
import numpy as np


def my_reader(path):
    """From one file to an MNE Raw with a cue in each annotation, or to MNE Epochs."""
    content = json.loads(path.read_text("utf-8"))
    info = mne.create_info(content["channels"], content["rate"], "eeg")
    raw = mne.io.RawArray(1e-6 * np.array(content["microvolts"]), info)  # MNE takes volts
    return raw.set_annotations(mne.Annotations(content["cues"], 0, content["classes"]))


def write_simulated(path, seed):
    rng = np.random.default_rng(seed)
    cues, sides = 1 + 5 * np.arange(40), np.arange(40) % 2
    signals = rng.normal(0, 10, (2, 100 * 205))
    for cue, side in zip(cues, sides, strict=True):
        signals[1 - side, 100 * cue : 100 * (cue + 4)] *= 0.7
    content = {"channels": ["C3", "C4"], "rate": 100, "microvolts": signals.round(1).tolist()}
    content |= {"cues": cues.tolist(), "classes": [["left", "right"][side] for side in sides]}
    path.write_text(json.dumps(content), "utf-8")


if __name__ == "__main__":
    for subject in (1, 2):
        write_simulated(Path(__file__).with_name(f"simulated_{subject}.json"), subject)
