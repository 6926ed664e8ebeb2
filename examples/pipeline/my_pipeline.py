"""A scikit-learn transformer that turns trials into features, for a pipeline."""

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin


class MyPipeline(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def transform(self, X):
        """From trials (n_trials, n_chans, n_times) to each channel's log variance."""
        return np.log(X.var(axis=-1))
