"""Classical pipelines. pyRiemann and scikit-learn fit them; plain arrays are all that is kept."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from mibench.data.preprocess import band_edges, filter_bank
from mibench.errors import MibenchError
from mibench.models.classifiers import Arrays, Classifier, fit_classifier, probabilities
from mibench.settings import Probability

Bands = list[tuple[float, float]]


class Classical(ABC):
    """Features of each trial's covariances, then a classifier."""

    def __init__(
        self, sfreq: float, bands: Bands, classifier: Classifier, n_windows: int = 1
    ) -> None:
        self.sfreq, self.bands, self.classifier = sfreq, bands, classifier
        self.n_windows = n_windows
        self.state: Arrays = {}

    def transform(self, signals: np.ndarray) -> np.ndarray:
        """Covariances (n_trials, n_bands * n_windows, n_chans, n_chans); no `bands` means one."""
        bank = filter_bank(signals, self.sfreq, self.bands) if self.bands else signals[:, None]
        length = bank.shape[-1] // self.n_windows
        if length < 2:
            raise MibenchError(
                "The trials are too short for so many windows. Lower model.n_windows."
            )
        bank = np.concatenate(np.split(bank[..., : length * self.n_windows], self.n_windows, -1), 1)
        bank = self.embed(bank)
        centred = bank - bank.mean(axis=-1, keepdims=True, dtype=np.float64)
        covariances = centred @ centred.swapaxes(-1, -2) / bank.shape[-1]
        # A slight ridge, since an average reference leaves them singular.
        ridge = 1e-6 * np.einsum("...cc", covariances) / bank.shape[2] + 1e-12
        return covariances + ridge[..., None, None] * np.eye(bank.shape[2])

    def embed(self, windows: np.ndarray) -> np.ndarray:
        """The series (..., n_series, n_times) whose covariances are taken: here, the channels."""
        return windows

    @abstractmethod
    def fit_features(self, covariances: np.ndarray, labels: np.ndarray) -> None: ...

    @abstractmethod
    def features(self, covariances: np.ndarray) -> np.ndarray:
        """(n_trials, n_features)."""

    def fit(
        self,
        train: tuple[np.ndarray, np.ndarray],
        validation: tuple[np.ndarray, np.ndarray],
        balance: bool = False,
    ) -> None:
        """Fit to (covariances, labels). The validation pair only chooses among classifiers."""
        self.fit_features(*train)
        pairs = [(self.features(covariances), y) for covariances, y in (train, validation)]
        self.state |= fit_classifier(self.classifier, pairs[0], pairs[1], balance)

    def predict_proba(self, signals: np.ndarray) -> np.ndarray:
        chunks = (signals[start : start + 256] for start in range(0, len(signals), 256))
        features = np.concatenate([self.features(self.transform(chunk)) for chunk in chunks])
        return probabilities(self.state, features)

    def arrays(self) -> Arrays:
        return {name: np.array(value, order="C") for name, value in self.state.items()}

    def load_arrays(self, arrays: Arrays) -> None:
        self.state = arrays


class CSP(Classical):
    """Log-variance through common spatial patterns.

    With two classes, `order` takes filters from each end of the spectrum in turn, or those whose
    eigenvalues lie farthest from one half. More classes rank them by mutual information.
    """

    def __init__(
        self,
        sfreq: float,
        n_filters: PositiveInt = 2,
        classifier: Classifier = "lda",
        order: Literal["alternate", "farthest"] = "alternate",
        trace_norm: bool = True,
    ) -> None:
        super().__init__(sfreq, [], classifier)
        self.n_filters, self.order, self.trace_norm = n_filters, order, trace_norm

    def fit_features(self, covariances: np.ndarray, labels: np.ndarray) -> None:
        filters = [self._filters(band, labels) for band in covariances.swapaxes(0, 1)]
        self.state = {"filters": np.stack(filters)}
        self.state["selected"] = self.select(self._log_variance(covariances), labels)

    def _filters(self, covariances: np.ndarray, labels: np.ndarray) -> np.ndarray:
        from pyriemann import spatialfilters

        if self.trace_norm:
            covariances = covariances / np.einsum("ncc->n", covariances)[:, None, None]
        filters = spatialfilters.CSP(covariances.shape[-1]).fit(covariances, labels).filters_
        n_classes = labels.max() + 1
        if n_classes > 2:
            return filters[: self.n_filters * n_classes // 2]
        if self.order == "alternate":
            first, second = (
                np.einsum("fc,cd,fd->f", filters, covariances[labels == label].mean(0), filters)
                for label in (0, 1)
            )
            rising = np.argsort(first / second)
            filters = filters[np.column_stack([rising[::-1], rising]).ravel()[: len(filters)]]
        return filters[: self.n_filters]

    def select(self, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The positions of the features to keep."""
        return np.arange(features.shape[1])

    def _log_variance(self, covariances: np.ndarray) -> np.ndarray:
        filters = self.state["filters"]
        return np.log((filters @ covariances * filters).sum(-1)).reshape(len(covariances), -1)

    def features(self, covariances: np.ndarray) -> np.ndarray:
        return self._log_variance(covariances)[:, self.state["selected"]]


class FBCSP(CSP):
    """CSP in each band; the `n_features` that share most information with the class are kept."""

    def __init__(
        self,
        sfreq: float,
        fmin: PositiveFloat = 4,
        fmax: PositiveFloat = 40,
        band_width: PositiveFloat = 4,
        n_filters: PositiveInt = 4,
        n_features: PositiveInt = 8,
        classifier: Classifier = "svm",
    ) -> None:
        super().__init__(sfreq, n_filters, classifier, order="farthest", trace_norm=False)
        self.bands, self.n_features = band_edges(fmin, fmax, band_width, band_width), n_features

    def select(self, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
        from sklearn.feature_selection import mutual_info_classif

        information = mutual_info_classif(features, labels, random_state=0)
        return np.argsort(-information, kind="stable")[: self.n_features]


class SFBCSP(CSP):
    """CSP in overlapping bands; a cross-validated lasso on the training trials picks features."""

    def __init__(
        self,
        sfreq: float,
        fmin: PositiveFloat = 4,
        fmax: PositiveFloat = 40,
        band_width: PositiveFloat = 4,
        band_step: PositiveFloat = 2,
        n_filters: PositiveInt = 2,
        classifier: Classifier = "linear_svm",
    ) -> None:
        super().__init__(sfreq, n_filters, classifier)
        self.bands = band_edges(fmin, fmax, band_width, band_step)

    def select(self, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import LassoCV
        from sklearn.model_selection import KFold

        folds = KFold(min(10, len(labels)), shuffle=True, random_state=0)
        classes = [1] if labels.max() == 1 else np.unique(labels)
        fits = [LassoCV(cv=folds).fit(features, np.where(labels == c, 1.0, -1.0)) for c in classes]
        kept = np.flatnonzero(np.any([fit.coef_ != 0 for fit in fits], axis=0))
        return kept if len(kept) else super().select(features, labels)


class TangentSpace(Classical):
    """Covariances as vectors in the tangent space at the training trials' Riemannian mean.

    There is a covariance for each of `bands` and each of `n_windows` equal stretches of time. A
    narrow band in a short window holds fewer independent samples than there are channels, so
    `shrinkage` blends in that share of the identity, at equal power.

    `n_delays` copies of the channels, each `delay` samples later than the one before, add the
    covariances across time, which tell of the spectrum.
    """

    def __init__(
        self,
        sfreq: float,
        classifier: Classifier = "logistic",
        bands: list[tuple[PositiveFloat, PositiveFloat]] | None = None,
        n_windows: PositiveInt = 1,
        shrinkage: Probability = 0.0,
        n_delays: NonNegativeInt = 0,
        delay: PositiveInt = 1,
    ) -> None:
        super().__init__(sfreq, bands or [], classifier, n_windows)
        self.shrinkage, self.n_delays, self.delay = shrinkage, n_delays, delay

    def embed(self, windows: np.ndarray) -> np.ndarray:
        """The channels above their delayed copies, over the samples that all of them have."""
        n_times, span = windows.shape[-1], self.n_delays * self.delay
        if n_times - span < 2:
            raise MibenchError(
                f"Delays of up to {span} samples leave too little of a window of {n_times}. Lower "
                "model.n_delays, model.delay or model.n_windows, or lengthen the trials with "
                "preprocess.tmax."
            )
        lags = range(0, span + 1, self.delay)
        return np.concatenate([windows[..., span - lag : n_times - lag] for lag in lags], axis=-2)

    def transform(self, signals: np.ndarray) -> np.ndarray:
        from sklearn.covariance import shrunk_covariance

        return shrunk_covariance(super().transform(signals), self.shrinkage)

    def fit_features(self, covariances: np.ndarray, labels: np.ndarray) -> None:
        from pyriemann.geometry.mean import mean_riemann

        means = [mean_riemann(cell, tol=1e-4) for cell in covariances.swapaxes(0, 1)]
        self.state = {"references": np.stack(means)}

    def features(self, covariances: np.ndarray) -> np.ndarray:
        from pyriemann.geometry.tangentspace import tangent_space

        cells = zip(covariances.swapaxes(0, 1), self.state["references"], strict=True)
        return np.hstack([tangent_space(cell, reference) for cell, reference in cells])
