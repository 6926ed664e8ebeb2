"""Classical pipelines. Plain arrays are all that they keep of a fit."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from scipy.linalg import eigh

from mibench.data.preprocess import Edges, band_edges, filter_bank
from mibench.errors import MibenchError
from mibench.models._features import mutual_information, riemannian_mean, tangent_vectors
from mibench.models.classifiers import Arrays, Classifier, fit_classifier, probabilities
from mibench.settings import Probability

Bands = list[tuple[float, float]]


def _covariances(series: np.ndarray) -> np.ndarray:
    """(n_trials, n_series, n_times) to (n_trials, n_series, n_series)."""
    n_series, n_times = series.shape[1:]
    centred = series.astype(np.float64)
    centred -= centred.mean(axis=-1, keepdims=True)
    covariances = centred @ centred.swapaxes(1, 2) / n_times
    # A slight ridge, since an average reference leaves them singular.
    ridge = 1e-6 * np.einsum("ncc->n", covariances) / n_series + 1e-12
    return covariances + ridge[:, None, None] * np.eye(n_series)


class Classical(ABC):
    """Features of each trial's covariances, then a classifier."""

    results_version = 1  # raise it when the same settings give other results
    citations: tuple[str, ...] = ()  # `Network` describes all the facts that a model can declare

    @classmethod
    def uses_validation(cls, settings: dict[str, Any]) -> bool:
        chooses = settings.get("classifier") not in ("lda", "logistic")
        return chooses or cls.fit is not Classical.fit

    def __init__(
        self,
        sfreq: float,
        bands: Bands,
        classifier: Classifier,
        n_windows: int = 1,
        edges: Edges = "wrap",
    ) -> None:
        self.sfreq, self.bands, self.classifier = sfreq, bands, classifier
        self.n_windows, self.edges = n_windows, edges
        self.state: Arrays = {}

    def transform(self, signals: np.ndarray) -> np.ndarray:
        """Covariances (n_trials, n_bands * n_windows, n_chans, n_chans); no `bands` means one."""
        bank = self._bank(signals)
        length = bank.shape[-1] // self.n_windows
        if length < 2:
            raise MibenchError(
                "The trials are too short for so many windows. Lower model.n_windows."
            )
        windows = np.split(bank[..., : length * self.n_windows], self.n_windows, axis=-1)
        cells = [window[:, band] for window in windows for band in range(bank.shape[1])]
        return np.stack([_covariances(self.embed(cell)) for cell in cells], axis=1)

    def _bank(self, signals: np.ndarray) -> np.ndarray:
        if not self.bands:
            return signals[:, None]
        return filter_bank(signals, self.sfreq, self.bands, self.edges)

    def spatial_filters(self, signals: np.ndarray) -> np.ndarray | None:
        """The outputs (n_trials, n_filters, n_times) of its linear spatial filters, if it has any.

        Activation patterns are drawn from them.
        """
        return None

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
        fitting = choosing = self.features(train[0]), train[1]
        if self.classifier not in ("lda", "logistic"):  # which have nothing to choose
            choosing = self.features(validation[0]), validation[1]
        self.state |= fit_classifier(self.classifier, fitting, choosing, balance)

    def check(
        self, signals: np.ndarray, rows: np.ndarray, labels: np.ndarray, balance: bool
    ) -> list[str]:
        """Before any fold, refuse what cannot be fitted to `signals[rows]`. Returns notes."""
        return []

    def classify(self, covariances: np.ndarray) -> np.ndarray:
        """Class probabilities (n_trials, n_classes) of what `transform` gave."""
        return probabilities(self.state, self.features(covariances))

    def predict_proba(self, signals: np.ndarray) -> np.ndarray:
        chunks = (signals[start : start + 256] for start in range(0, len(signals), 256))
        return np.concatenate([self.classify(self.transform(chunk)) for chunk in chunks])

    def arrays(self) -> Arrays:
        return {name: np.array(value, order="C") for name, value in self.state.items()}

    def load_arrays(self, arrays: Arrays) -> None:
        self.state = arrays


class CSP(Classical):
    """Classifies the log-variance of the signals after common spatial patterns (CSP).

    Parameters
    ----------
    n_filters : int
        The number of spatial filters. With more than two classes, it is multiplied by half the
        number of classes.
    classifier : str
        The classifier of the features. The validation trials choose the settings of an SVM, and the
        penalty of `tuned_logistic`.
    order : str
        Which filters are kept with two classes. `alternate` takes them from both ends of the
        eigenvalues in turn, and `farthest` takes those whose eigenvalues are farthest from 0.5.
        With more classes, the filters are ranked by mutual information.
    trace_norm : bool
        Divide each trial's covariance by its trace before the filters are fitted.
    """

    title = "CSP"
    citations = ("blankertz2008",)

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
        """The spatial filters (n_filters, n_chans) of one band."""
        scales = 1 / np.einsum("ncc->n", covariances) if self.trace_norm else np.ones(len(labels))
        if np.unique(labels).tolist() != [0, 1]:
            from pyriemann import spatialfilters

            joint = spatialfilters.CSP(covariances.shape[-1])
            joint.fit(covariances * scales[:, None, None], labels)
            return joint.filters_[: self.n_filters * (labels.max() + 1) // 2]
        weights = np.stack([scales * (labels == c) / np.sum(labels == c) for c in (0, 1)])
        means = weights @ covariances.reshape(len(labels), -1)
        first, second = means.reshape(2, *covariances.shape[1:])
        shares, vectors = eigh(second, first + second)
        if self.order == "alternate":
            rising = np.arange(len(shares))
            order = np.column_stack([rising, rising[::-1]]).ravel()[: len(shares)]
        else:
            order = np.argsort(np.abs(shares - 0.5))[::-1]
        return vectors.T[order[: self.n_filters]]

    def select(self, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The positions of the features to keep."""
        return np.arange(features.shape[1])

    def _log_variance(self, covariances: np.ndarray) -> np.ndarray:
        """(n_trials, n_bands * n_filters), by one matrix product for each band."""
        filters = self.state["filters"]
        products = np.einsum("bfc,bfd->bcdf", filters, filters)
        flat = covariances.reshape(len(covariances), len(filters), -1).swapaxes(0, 1)
        return np.log(np.hstack(list(flat @ products.reshape(len(filters), flat.shape[-1], -1))))

    def features(self, covariances: np.ndarray) -> np.ndarray:
        return self._log_variance(covariances)[:, self.state["selected"]]

    def spatial_filters(self, signals: np.ndarray) -> np.ndarray:
        outputs = self.state["filters"] @ self._bank(signals)
        return outputs.reshape(len(signals), -1, signals.shape[-1])[:, self.state["selected"]]


class FBCSP(CSP):
    """Filter-bank CSP: applies CSP in adjacent bands, and selects features by mutual information.

    Parameters
    ----------
    fmin : float
        The lowest frequency of the filter bank, in Hz.
    fmax : float
        Its highest frequency, in Hz.
    band_width : float
        The width of each band, in Hz.
    n_filters : int
        The number of spatial filters in each band, as for CSP.
    n_features : int
        The number of features to keep.
    classifier : str
        The classifier of the features. The validation trials choose the settings of an SVM, and the
        penalty of `tuned_logistic`.
    """

    title = "FBCSP"
    citations = ("ang2008",)

    def __init__(
        self,
        sfreq: float,
        fmin: PositiveFloat = 4,
        fmax: PositiveFloat = 40,
        band_width: PositiveFloat = 4,
        n_filters: PositiveInt = 4,
        n_features: PositiveInt = 8,
        classifier: Classifier = "svm",
        edges: Edges = "wrap",
    ) -> None:
        super().__init__(sfreq, n_filters, classifier, order="farthest", trace_norm=False)
        self.bands, self.n_features = band_edges(fmin, fmax, band_width, band_width), n_features
        self.edges = edges

    def select(self, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.argsort(-mutual_information(features, labels), kind="stable")[: self.n_features]


class SFBCSP(CSP):
    """Sparse filter-bank CSP: applies CSP in overlapping bands, and selects features by a lasso.

    The lasso is cross-validated within the training trials.

    Parameters
    ----------
    fmin : float
        The lowest frequency of the filter bank, in Hz.
    fmax : float
        Its highest frequency, in Hz.
    band_width : float
        The width of each band, in Hz.
    band_step : float
        The distance from the start of one band to the start of the next, in Hz.
    n_filters : int
        The number of spatial filters in each band, as for CSP.
    classifier : str
        The classifier of the features. The validation trials choose the settings of an SVM, and the
        penalty of `tuned_logistic`.
    """

    title = "SFBCSP"
    citations = ("zhang2015",)

    def __init__(
        self,
        sfreq: float,
        fmin: PositiveFloat = 4,
        fmax: PositiveFloat = 40,
        band_width: PositiveFloat = 4,
        band_step: PositiveFloat = 2,
        n_filters: PositiveInt = 2,
        classifier: Classifier = "linear_svm",
        edges: Edges = "wrap",
    ) -> None:
        super().__init__(sfreq, n_filters, classifier)
        self.bands, self.edges = band_edges(fmin, fmax, band_width, band_step), edges

    def select(self, features: np.ndarray, labels: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import LassoCV
        from sklearn.model_selection import KFold

        folds = KFold(min(10, len(labels)), shuffle=True, random_state=0)
        classes = [1] if labels.max() == 1 else np.unique(labels)
        fits = [LassoCV(cv=folds).fit(features, np.where(labels == c, 1.0, -1.0)) for c in classes]
        kept = np.flatnonzero(np.any([fit.coef_ != 0 for fit in fits], axis=0))
        return kept if len(kept) else super().select(features, labels)


class TangentSpace(Classical):
    """Classifies covariances in the tangent space at the training trials' Riemannian mean.

    Parameters
    ----------
    classifier : str
        The classifier of the features. The validation trials choose the settings of an SVM, and the
        penalty of `tuned_logistic`.
    bands : list of (float, float), optional
        Frequency bands in Hz, such as `[[8,13],[13,30]]`. Each gets its own covariance.
    n_windows : int
        The number of equal time windows in a trial. Each gets its own covariance.
    shrinkage : float
        The share of the identity matrix, at equal power, that is mixed into each covariance. It
        helps when a narrow band or a short window has fewer independent samples than channels.
    n_delays : int
        The number of delayed copies of the channels that join each covariance. They add information
        about the spectrum.
    delay : int
        The delay from one copy to the next, in samples.
    """

    title = "Tangent space"
    citations = ("barachant2012",)
    shares_transform = True
    requires: ClassVar = {"delay": "model.n_delays"}

    def __init__(
        self,
        sfreq: float,
        classifier: Classifier = "logistic",
        bands: list[tuple[PositiveFloat, PositiveFloat]] | None = None,
        n_windows: PositiveInt = 1,
        shrinkage: Probability = 0.0,
        n_delays: NonNegativeInt = 0,
        delay: PositiveInt = 1,
        edges: Edges = "wrap",
    ) -> None:
        super().__init__(sfreq, bands or [], classifier, n_windows, edges)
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
        means = [riemannian_mean(cell) for cell in covariances.swapaxes(0, 1)]
        self.state = {"references": np.stack(means)}

    def features(self, covariances: np.ndarray) -> np.ndarray:
        cells = zip(covariances.swapaxes(0, 1), self.state["references"], strict=True)
        return np.hstack([tangent_vectors(cell, reference) for cell, reference in cells])
