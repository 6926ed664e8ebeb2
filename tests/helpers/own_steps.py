"""A user's preprocessing steps, and a dataset with eye movements."""

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from mibench.data.source import Recording, Source

EEG = ["F3", "F4", "C3", "Cz", "C4", "Pz"]
LEAK = np.array([0.9, 0.7, 0.3, 0.2, 0.1, 0.05])  # of the EOG into each channel


def planted(seed, n_trials=24, n_times=100):
    """Trials with the EOG last, the EEG without it, and labels, which C3 and C4 tell."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(n_trials) % 2)
    clean = rng.laplace(0, 5, (n_trials, len(EEG), n_times))
    clean[np.arange(n_trials), 2 + 2 * labels] *= 3
    eog = rng.laplace(0, 60, (n_trials, 1, n_times))
    return np.concatenate([clean + LEAK[:, None] * eog, eog], axis=1), clean, labels


class Eyes(Source):
    """Two sessions, of which the second is the test part."""

    scramble: str = ""  # the test part's labels or signals, or the labels of the training part

    def subjects(self):
        return ["1"]

    def recordings(self, subject):
        for session in (0, 1):
            signals, _, labels = planted(session)
            if self.scramble == ("training", "labels")[session]:
                labels = np.arange(len(labels)) % 2
            if self.scramble == "signals" and session:
                signals = 3 * planted(9)[0]
            yield Recording(
                name=f"session {session}",
                signals=signals,
                sfreq=100,
                ch_names=[*EEG, "EOG"],
                eog=["EOG"],
                labels=[("left_hand", "right_hand")[label] for label in labels],
                session=str(session),
                is_test=bool(session),
            )


class Fixed(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        raise AssertionError("A step that learns nothing is not fitted.")

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class Same(Fixed):
    def transform(self, X):
        return X


class SameEarly(Same):
    before_filter = True


class Central(Fixed):
    def __init__(self, ch_names):
        self.ch_names = ch_names

    def transform(self, X):
        return X[:, [name.startswith("C") for name in self.ch_names]]


class Clips(Fixed):
    def transform(self, X):
        return X.clip(-100, 100)


class Flattens(Fixed):
    def transform(self, X):
        return X.reshape(len(X), -1)


class Counts(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        self.labels_ = y
        return self

    def transform(self, X):
        return X


class CountsEarly(Counts):
    before_filter = True


class Centres(Counts):
    def transform(self, X):
        return X - X.mean(axis=0)
