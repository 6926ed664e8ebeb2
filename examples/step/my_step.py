"""A preprocessing step that gives each channel unit variance."""

from sklearn.base import BaseEstimator, TransformerMixin


class MyStep(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        """`X` holds one fold's training trials (n_trials, n_chans, n_times), in microvolts."""
        self.scale_ = X.std(axis=(0, 2))[:, None]
        return self

    def transform(self, X):
        return X / self.scale_
