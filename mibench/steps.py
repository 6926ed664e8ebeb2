"""Built-in steps for `preprocess.steps`. Each takes microvolts (n_trials, n_chans, n_times).

mibench passes `sfreq`, `ch_names`, `tmin` and `eog` to a step whose constructor names them. The
`eog` channels are then the last rows of each trial, after those of `ch_names`.
"""

from functools import lru_cache
from typing import Any, Self

import mne
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from mibench.data.channels import canonical
from mibench.data.preprocess import butterworth
from mibench.errors import MibenchError

__all__ = ["ICA", "Baseline", "ChannelSelection", "EOGRegression", "Laplacian"]


class _Fixed(TransformerMixin, BaseEstimator):
    """A step that learns nothing."""

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class Baseline(_Fixed):
    """Subtracts each channel's mean from `start` to `end`, in seconds from the cue.

    None stands for that end of the trial, as in MNE.
    """

    def __init__(
        self, sfreq: float, tmin: float, start: float | None = None, end: float | None = 0.0
    ) -> None:
        self.sfreq, self.tmin, self.start, self.end = sfreq, tmin, start, end

    def transform(self, X: np.ndarray) -> np.ndarray:
        times = (self.tmin + np.arange(X.shape[-1]) / self.sfreq).round(9)
        start = times[0] if self.start is None else self.start
        end = times[-1] if self.end is None else self.end
        if not times[0] <= start < end <= times[-1] + 1.001 / self.sfreq:
            raise MibenchError(
                f"The baseline from {start:g} to {end:g} s is empty or outside the trials, which "
                f"span {times[0]:g} to {times[-1]:g} s. Lower preprocess.tmin, or change the "
                "step's start and end."
            )
        return mne.baseline.rescale(X, times, (start, end), verbose="error")


class Laplacian(_Fixed):
    """The surface Laplacian by spherical splines, in µV/cm², for channels of the 10-05 system.

    `lambda2` and `stiffness` are those of `mne.preprocessing.compute_current_source_density`.
    """

    def __init__(self, ch_names: list[str], lambda2: float = 1e-5, stiffness: float = 4) -> None:
        self.ch_names, self.lambda2, self.stiffness = ch_names, lambda2, stiffness

    def transform(self, X: np.ndarray) -> np.ndarray:
        return _laplacian(tuple(self.ch_names), self.lambda2, self.stiffness) @ X


@lru_cache(maxsize=8)
def _laplacian(ch_names: tuple[str, ...], lambda2: float, stiffness: float) -> np.ndarray:
    offered = mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(
        next(name for name in ("spherical_1005", "standard_1005") if name in offered)
    )
    known = {canonical(name): name for name in reversed(montage.ch_names)}
    if unknown := [name for name in ch_names if canonical(name) not in known]:
        raise MibenchError(
            f"The Laplacian needs each electrode's position, and {', '.join(unknown)} are not "
            "names of the 10-05 system. Rename them, or leave them out with "
            "'preprocess.exclude=[...]'."
        )
    with mne.use_log_level("error"):
        # The sphere is that of the whole cap, since a few electrodes do not determine one.
        cap = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
        radius, centre, _ = mne.bem.fit_sphere_to_headshape(cap, dig_kinds=("eeg",), units="m")
        names = [known[canonical(name)] for name in ch_names]
        info = mne.create_info(names, 1.0, "eeg").set_montage(montage)
        density = mne.preprocessing.compute_current_source_density(
            mne.EvokedArray(np.eye(len(names)), info), (*centre, radius), lambda2, stiffness
        )
    return 1e-4 * density.data


class EOGRegression(TransformerMixin, BaseEstimator):
    """Subtracts what the `eog` channels explain of each channel, by MNE's `EOGRegression`.

    Attributes
    ----------
    coef_ : array of shape (n_chans, n_eog)
        The weight of each EOG channel in each channel.
    """

    before_filter = True  # the eyes' signals lie mostly below the band

    def __init__(self, sfreq: float, ch_names: list[str], eog: list[str]) -> None:
        self.sfreq, self.ch_names, self.eog = sfreq, ch_names, eog

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        if not self.eog:
            raise MibenchError("EOGRegression needs EOG channels. Name them in its eog:[...].")
        if both := [name for name in self.ch_names if canonical(name) in map(canonical, self.eog)]:
            raise MibenchError(
                f"EOGRegression would leave nothing of {', '.join(both)}, which it uses as EOG. "
                f"Add 'preprocess.exclude=[{','.join(both)}]'; the step still reads them."
            )
        with mne.use_log_level("error"):
            # This tells MNE that the reference is to stay as it is.
            epochs = _epochs(X, self.sfreq, len(self.eog)).set_eeg_reference([])
            self.coef_ = mne.preprocessing.EOGRegression().fit(epochs).coef_
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        eeg, eog = np.split(X, [len(self.coef_)], axis=1)
        return eeg - self.coef_ @ (eog - eog.mean(axis=-1, keepdims=True))


class ICA(TransformerMixin, BaseEstimator):
    """Removes the independent components that follow the `eog` channels, by MNE's `ICA`.

    Parameters
    ----------
    n_components, method, random_state
        As in `mne.preprocessing.ICA`.
    threshold : float
        A component is removed if its absolute correlation with an EOG channel is above this.
    highpass : float or None
        In Hz. ICA is fitted on a copy of the trials without the drift below it.
    sources : bool
        If true, it yields the remaining components and not channels.

    Attributes
    ----------
    exclude_ : list of int
        The components that are removed.
    matrix_ : array of shape (n_outputs, n_chans)
        The linear map that the step applies.
    """

    before_filter = True

    def __init__(
        self,
        sfreq: float,
        eog: list[str],
        n_components: int | float | None = None,
        method: str = "fastica",
        threshold: float = 0.5,
        highpass: float | None = 1.0,
        sources: bool = False,
        random_state: int = 0,
    ) -> None:
        self.sfreq, self.eog, self.n_components, self.method = sfreq, eog, n_components, method
        self.threshold, self.highpass, self.sources = threshold, highpass, sources
        self.random_state = random_state

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        if not (self.eog or self.sources):
            raise MibenchError(
                "Without EOG channels, ICA would change nothing. Name some in its eog:[...], or "
                "set sources:true."
            )
        if self.highpass:
            X = butterworth(X, self.sfreq, (self.highpass, None), 4, edges="extend")
        n_chans = X.shape[1] - len(self.eog)
        with mne.use_log_level("error"):
            epochs = _epochs(X, self.sfreq, len(self.eog))
            ica = mne.preprocessing.ICA(
                self.n_components, method=self.method, random_state=self.random_state
            ).fit(epochs, picks="eeg")
            if self.eog:
                found = ica.find_bads_eog(epochs, threshold=self.threshold, measure="correlation")
                ica.exclude = sorted(map(int, found[0]))
            if len(ica.exclude) == ica.n_components_:
                raise MibenchError("ICA would remove every component. Raise its threshold.")
            # What MNE makes of zero and of one microvolt on each channel gives the matrix.
            units = _epochs(np.eye(X.shape[1], n_chans + 1, 1)[None], self.sfreq, len(self.eog))
            if self.sources:
                made = np.delete(ica.get_sources(units).get_data()[0], ica.exclude, axis=0)
            else:
                made = 1e6 * ica.apply(units).get_data()[0, :n_chans]
        self.exclude_, self.matrix_ = list(ica.exclude), made[:, 1:] - made[:, :1]
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.matrix_ @ X[:, : self.matrix_.shape[1]]

    def get_feature_names_out(self, input_features: np.ndarray) -> np.ndarray:
        if not self.sources:
            return input_features
        numbers = np.delete(np.arange(len(self.matrix_) + len(self.exclude_)), self.exclude_)
        return np.array([f"ICA{number:03}" for number in numbers])


class ChannelSelection(TransformerMixin, BaseEstimator):
    """Keeps the `n_chans` channels that best separate the classes' mean covariances.

    This is pyRiemann's `ElectrodeSelection` with its `metric`, on covariances by `estimator`.

    Attributes
    ----------
    picks_ : list of int
        The positions of the channels that are kept.
    """

    def __init__(self, n_chans: int = 8, metric: str = "riemann", estimator: str = "oas") -> None:
        self.n_chans, self.metric, self.estimator = n_chans, metric, estimator

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        from pyriemann.channelselection import ElectrodeSelection
        from pyriemann.estimation import Covariances

        if not 0 < self.n_chans <= X.shape[1]:
            raise MibenchError(
                f"ChannelSelection cannot keep {self.n_chans} of {X.shape[1]} channels. Set its "
                f"n_chans between 1 and {X.shape[1]}."
            )
        covariances = Covariances(self.estimator).transform(X)
        self.picks_ = ElectrodeSelection(self.n_chans, self.metric).fit(covariances, y).subelec_
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return X[:, self.picks_]

    def get_feature_names_out(self, input_features: np.ndarray) -> np.ndarray:
        return np.asarray(input_features)[self.picks_]


def _epochs(X: np.ndarray, sfreq: float, n_eog: int) -> mne.EpochsArray:
    kinds = ["eeg"] * (X.shape[1] - n_eog) + ["eog"] * n_eog
    return mne.EpochsArray(1e-6 * X, mne.create_info(len(kinds), sfreq, kinds))
