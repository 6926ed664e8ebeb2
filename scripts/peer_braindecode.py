"""The peer of `bench_study.py eegnet`: MNE reads PhysioNet, and braindecode trains its EEGNet.

python scripts/peer_braindecode.py STUDY.json SCORES.csv
"""

import json
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import torch
from braindecode import EEGClassifier
from braindecode.models import EEGNet
from skorch.callbacks import EarlyStopping
from skorch.dataset import Dataset
from skorch.helper import predefined_split

Trials = tuple[np.ndarray, np.ndarray]  # signals and labels


def read_subject(files: list[str], ch_names: list[str]) -> Trials:
    raw = mne.concatenate_raws([mne.io.read_raw_edf(file) for file in files])
    mne.datasets.eegbci.standardize(raw)
    raw.pick(ch_names).load_data()
    raw.filter(8, 30, method="iir", iir_params={"order": 5, "ftype": "butter"})
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})
    tmax = 4 - 1 / raw.info["sfreq"]
    epochs = mne.Epochs(raw, events, tmin=0, tmax=tmax, baseline=None, preload=True)
    return epochs.resample(100).get_data(units="uV").astype(np.float32), epochs.events[:, 2]


def fit(train: Trials, validation: Trials, n_epochs: int) -> EEGClassifier:
    """The network and the training of `mibench model=eegnet protocol=loso`."""
    n_chans, n_times = train[0].shape[1:]
    network = EEGNet(
        n_chans,
        2,
        n_times,
        kernel_length=200,
        depthwise_kernel_length=50,
        final_layer_with_constraint=True,
    )
    classifier = EEGClassifier(
        network,
        optimizer=torch.optim.Adam,
        lr=1e-2,
        batch_size=100,
        max_epochs=n_epochs,
        iterator_train__drop_last=False,
        train_split=predefined_split(Dataset(*validation)),
        callbacks=[EarlyStopping(patience=n_epochs + 1, load_best=True)],  # never stops
    )
    return classifier.fit(*train)


def main(study_file: str, scores_file: str) -> None:
    study = json.loads(Path(study_file).read_text())
    trials = {name: read_subject(each, study["ch_names"]) for name, each in study["files"].items()}

    def pooled(subjects: list[str]) -> Trials:
        signals, labels = zip(*(trials[name] for name in subjects), strict=True)
        return np.concatenate(signals), np.concatenate(labels)

    torch.manual_seed(0)
    rows = []
    for fold in study["folds"]:
        train, validation, test = (pooled(fold[part]) for part in ("train", "validation", "test"))
        classifier = fit(train, validation, study["n_epochs"])
        accuracy = np.mean(classifier.predict(test[0]) == test[1])
        rows.append([*fold["test"], len(train[1]), len(classifier.history), accuracy])
    columns = ["subject", "n_train", "n_epochs", "accuracy"]
    pd.DataFrame(rows, columns=columns).to_csv(scores_file, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
