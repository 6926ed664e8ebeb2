"""Any model as a scikit-learn classifier."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from omegaconf import OmegaConf
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import train_test_split
from sklearn.utils.validation import check_is_fitted

from mibench._identity.method import code_targets
from mibench.code import load_code
from mibench.config import load_config
from mibench.data.align import align, covariance_roots, stored_reference
from mibench.data.epoching import chain_for, cut_trials, wanted_channels
from mibench.data.source import Recording
from mibench.decoder import ADAPTED, likeliest
from mibench.errors import MibenchError
from mibench.models.base import TARGET
from mibench.models.build import Shape
from mibench.settings import Method, target_for
from mibench.training._plan import withholds_validation
from mibench.training.checks import check_method
from mibench.training.environment import fold_environment, seeded
from mibench.training.fold import fit_decoder
from mibench.training.task import Examples, Task


class Classifier(ClassifierMixin, BaseEstimator):
    """Any of mibench's models, with its recipe's preprocessing and training, for scikit-learn.

    `X` is `mne.Epochs`, or microvolts of shape (n_trials, n_chans, n_samples).

    Parameters
    ----------
    model : str, class or dict
        The name of a YAML file, mibench's or one in `config_dir`. A model of your own can also be
        given as its class, its import path, or a dict with `_target_` and its settings.
    overrides : sequence of str
        Hydra overrides, such as "trainer.max_epochs=50".
    sfreq : float, optional
        The sampling rate of an array, in Hz.
    ch_names : list of str, optional
        The channels of an array.
    tmin : float
        The time of an array's first sample, in seconds from the cue.
    validation_size : float
        The stratified share of the trials that chooses the epoch.
    config_dir : path, optional
        A folder with your own YAML files and modules.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
        The labels, sorted.
    decoder_ : Decoder
        The trained model with its preprocessing.
    chosen_ : dict
        The values that `search` chose.
    """

    def __init__(
        self,
        model: str | type | dict[str, Any] = "eegnet",
        overrides: Sequence[str] = (),
        sfreq: float | None = None,
        ch_names: list[str] | None = None,
        tmin: float = 0.0,
        validation_size: float = 0.2,
        config_dir: str | Path | None = None,
    ) -> None:
        self.model, self.overrides, self.validation_size = model, overrides, validation_size
        self.sfreq, self.ch_names, self.tmin = sfreq, ch_names, tmin
        self.config_dir = config_dir

    def _method(self) -> Method:
        folder = Path(self.config_dir) if self.config_dir else None
        no_data = ["dataset=files", "dataset.path=."]
        if isinstance(self.model, str) and "." not in self.model:
            return load_config([f"model={self.model}", *no_data, *self.overrides], folder)
        model: dict[str, Any] = {}
        model |= self.model if isinstance(self.model, dict) else {"_target_": self.model}
        if isinstance(model.get("_target_"), type):
            model["_target_"] = target_for(model["_target_"])
        own = [each for each in self.overrides if each.lstrip("+").startswith("model.")]
        others = [each for each in self.overrides if each not in own]
        changes = OmegaConf.from_dotlist([each.lstrip("+").removeprefix("model.") for each in own])
        model |= cast(dict[str, Any], OmegaConf.to_container(changes))
        # braindecode's file stands in: it holds nothing but the recipe for an outside model.
        method = load_config(["model=braindecode", *no_data, *others], folder)
        return method.model_copy(update={"model": model})

    def fit(self, X: Any, y: Any) -> Self:
        """Preprocess the trials `X`, and train on them with the labels `y` (n_trials,)."""
        method = self._method()
        given = self.model.get("_target_") if isinstance(self.model, dict) else self.model
        if not isinstance(given, type):  # a class is taken as it is; a name, as its file is now
            load_code(code_targets(method))
        steps = method.preprocess.model_copy(update={"bad_trials": "error"})
        recording = Recording.from_epochs(X, self.sfreq, self.ch_names, self.tmin)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(labels) != len(recording.labels) or len(self.classes_) < 2:
            raise MibenchError("y must hold one label per trial, with at least two classes.")
        ch_names = wanted_channels(recording, steps)
        if hasattr(X, "get_channel_types"):  # of the other channels, a trigger holds the labels
            kinds = zip(X.ch_names, X.get_channel_types(), strict=True)
            recording = replace(recording, eog=[name for name, kind in kinds if kind == "eog"])
        chain = chain_for(recording, ch_names, steps)
        cut = cut_trials(recording, chain.inputs if chain else ch_names, steps)
        unaligned, rows = cut.signals, np.arange(len(labels))
        parts = train_test_split(
            rows, test_size=self.validation_size, stratify=labels, random_state=method.seed
        )
        if chain:
            started = chain.start(unaligned)
            learned = np.sort(parts[0]) if withholds_validation(method) else rows
            with seeded(method.seed % 2**32, with_torch=False):
                chain = chain.fit(started[learned], labels[learned])
                unaligned, ch_names = chain.finish(started), chain.ch_names
        signals = align(unaligned, steps)
        examples = Examples(signals, rows, labels, np.full(len(rows), TARGET))
        train, validation = (examples.take(np.sort(part)) for part in parts)
        classes = [str(name) for name in self.classes_]
        shape = Shape(
            len(ch_names), signals.shape[-1], len(classes), steps.sfreq, ch_names, edges=steps.edges
        )
        task = Task(train, validation, shape, classes, [])
        with fold_environment(method.trainer.threads):
            notes = check_method(method, task, pretrained=False)
            fitted = fit_decoder(method, task, method.seed)
        for note in cut.notes + notes + fitted.notes:
            warnings.warn(note, stacklevel=2)
        self.decoder_, self.chosen_ = replace(fitted.decoder, chain=chain), fitted.chosen
        if chain and chain.adapts:
            self.decoder_.provenance["marks"] = [ADAPTED]
            warnings.warn(f"A step mixes trials, so the scores are {ADAPTED}.", stacklevel=2)
        if steps.aligned:
            reference = stored_reference(covariance_roots(unaligned), np.sort(parts[0]), steps)
            self.decoder_ = replace(self.decoder_, reference=reference)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities (n_trials, n_classes), in the order of `classes_`."""
        check_is_fitted(self)
        recording = Recording.from_epochs(X, self.sfreq, self.ch_names, self.tmin)
        names = list(recording.ch_names)
        return self.decoder_.predict_proba(
            recording.signals, recording.sfreq, names, recording.tmin
        )

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label of each trial."""
        winners = likeliest(self.predict_proba(X))
        return self.classes_[winners]
