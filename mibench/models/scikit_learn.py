"""Any scikit-learn classifier of (n_trials, n_chans, n_times) as a classical model."""

import sys
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from scipy.special import softmax

from mibench.errors import MibenchError, did_you_mean
from mibench.models._skops import from_bytes, to_bytes
from mibench.models.classical import Classical
from mibench.models.classifiers import Arrays, Labelled
from mibench.models.construction import Shape, construct
from mibench.settings import instantiate, locate, targets_in

_N_INNER_FOLDS = 3  # as in MOABB's grid search
_N_TO_CHECK = 20  # trials of each class


class _Adapter(Classical):
    """Fits, asks and saves the estimator that `make` returns."""

    def __init__(self, shape: Shape, settings: Any = None) -> None:
        self.shape, self.state = shape, {}
        self.targets = targets_in(settings)  # whose packages a saved estimator may use
        self.grid: Any = None

    @abstractmethod
    def make(self) -> Any:
        """A new estimator. A saved model is loaded without it, so no `_target_` is called."""

    @classmethod
    def uses_validation(cls, settings: dict[str, Any]) -> bool:
        return False

    def transform(self, signals: np.ndarray) -> np.ndarray:
        return signals

    def fit_features(self, covariances: np.ndarray, labels: np.ndarray) -> None:
        raise NotImplementedError("The estimator makes its own features.")

    def features(self, covariances: np.ndarray) -> np.ndarray:
        raise NotImplementedError("The estimator makes its own features.")

    def fit(self, train: Labelled, validation: Labelled, balance: bool = False) -> None:
        """Fit to (signals, labels). A grid is cross-validated within `train`."""
        self._fit(*train, balance, self.grid)

    def _fit(self, signals: np.ndarray, labels: np.ndarray, balance: bool, grid: Any) -> None:
        from sklearn.model_selection import GridSearchCV, StratifiedKFold
        from sklearn.utils import check_random_state

        estimator, draws = self.make(), check_random_state(None)  # NumPy's, which the fold seeds
        with _explained("be fitted"):
            for name, value in estimator.get_params().items():
                if name.rpartition("__")[2] == "random_state" and value is None:
                    estimator.set_params(**{name: int(draws.randint(2**31 - 1))})
            if balance:
                _balance(estimator, len(np.unique(labels)))
            signals, labels = np.array(signals, dtype=float), np.array(labels)
            if grid:
                cv = StratifiedKFold(_N_INNER_FOLDS, shuffle=True, random_state=draws)
                scoring = "balanced_accuracy" if balance else "accuracy"
                search = GridSearchCV(estimator, grid, scoring=scoring, cv=cv, error_score="raise")
                estimator = search.fit(signals, labels).best_estimator_
            else:
                estimator.fit(signals, labels)
        if not hasattr(estimator, "classes_"):
            raise MibenchError(
                f"{type(_last_step(estimator)).__name__} has no classes_ after fit, so it is not "
                "a classifier. End the model with a classifier, which sets classes_ in its fit."
            )
        self.estimator = estimator

    def classify(self, covariances: np.ndarray) -> np.ndarray:
        """Class probabilities (n_trials, n_classes) of signals; 0 for a class that it never saw."""
        result = np.zeros((len(covariances), self.shape.n_classes))
        with _explained("predict"):
            found = _probabilities(self.estimator, covariances)
            if found.shape != (len(result), len(self.estimator.classes_)):
                raise ValueError(f"its output has the shape {found.shape}, not (trials, classes)")
            if not (found.min() >= 0 and np.allclose(found.sum(axis=1), 1, atol=1e-4)):
                raise ValueError("its probabilities are NaN or negative, or do not sum to 1")
            result[:, self.estimator.classes_] = found
        return result

    def predict_proba(self, signals: np.ndarray) -> np.ndarray:
        return self.classify(signals)

    def spatial_filters(self, signals: np.ndarray) -> np.ndarray | None:
        """Those of a pipeline that starts with MNE's or pyRiemann's CSP, or their like."""
        from pyriemann.estimation import Covariances

        steps = [step for _, step in getattr(self.estimator, "steps", [])]
        first = next((step for step in steps if type(step) is not Covariances), None)
        filters = getattr(first, "filters_", None)
        if not isinstance(filters, np.ndarray) or filters.shape[1:] != signals.shape[1:2]:
            return None
        return filters[: getattr(first, "n_components", None)] @ signals

    def arrays(self) -> Arrays:
        return {"skops": np.frombuffer(to_bytes(self.estimator), np.uint8).copy()}

    def load_arrays(self, arrays: Arrays) -> None:
        if "skops" not in arrays:
            raise RuntimeError("it holds no scikit-learn estimator")
        self.estimator = from_bytes(arrays["skops"].tobytes(), self.targets)

    def check_settings(self) -> None:
        """Refuse, without data, an estimator that cannot be made or saved."""
        estimator = self.make()
        if not all(hasattr(estimator, name) for name in ("get_params", "predict")):
            raise MibenchError(
                f"{type(_last_step(estimator)).__name__} is not a scikit-learn classifier. End "
                "the model with a subclass of BaseEstimator that has fit and predict."
            )
        from_bytes(to_bytes(estimator), self.targets)

    def check(
        self, signals: np.ndarray, rows: np.ndarray, labels: np.ndarray, balance: bool
    ) -> list[str]:
        from sklearn.model_selection import ParameterGrid

        few = np.concatenate([np.flatnonzero(labels == c)[:_N_TO_CHECK] for c in np.unique(labels)])
        with _explained("be fitted"):
            first = self.grid and {k: [v] for k, v in ParameterGrid(self.grid)[0].items()}
        try:
            self._fit(signals[rows[few]], labels[few], balance, first)
        except MibenchError:  # it may need more trials
            self._fit(signals[rows], labels, balance, first)
        self.load_arrays(self.arrays())
        self.predict_proba(signals[rows[:2]])
        if not balance or _balance(self.make(), self.shape.n_classes):
            return []
        name = type(_last_step(self.estimator)).__name__
        return [
            f"loss.class_weights does not change {name}, which has no class_weight or priors "
            "that is left unset."
        ]


class Estimator(_Adapter):
    """The classifier that a model's `_target_` names. Its settings may hold further `_target_`s."""

    def __init__(self, shape: Shape, config: dict[str, Any]) -> None:
        super().__init__(shape, config)
        self.config = config

    def make(self) -> Any:
        settings = {name: _made(each) for name, each in self.config.items() if name != "_target_"}
        return construct(locate(self.config["_target_"]), self.shape, settings)


class Pipeline(_Adapter):
    """A scikit-learn pipeline. Its first step gets the trials as (n_trials, n_chans, n_times).

    Parameters
    ----------
    steps : list of dict
        Each step's `_target_` and arguments, as in
        `[{_target_:mne.decoding.CSP},{_target_:sklearn.svm.SVC,C:0.5}]`.
    params : dict, optional
        Parameters of the steps by scikit-learn's names, such as `{svc__C:0.5}`. `search` can choose
        them, as `model.params.svc__C`.
    param_grid : dict or list of dict, optional
        A grid such as `{svc__C:[0.5,1]}`, which is cross-validated within the training trials. `[]`
        turns off the grid of a MOABB file.
    name : str, optional
        The name in tables. By default, it joins the names of the steps.
    references : list of str, optional
        The papers to cite.
    pipeline : str, optional
        One of MOABB's pipeline files. It gives `steps`, and also `param_grid`, `name` and
        `references` unless you set them. Its content replaces its path in the config.
    """

    uses_seed = True  # a step may draw at random

    def __init__(
        self,
        shape: Shape,
        steps: list[dict[str, Any]] | None = None,
        params: dict[str, Any] | None = None,
        param_grid: dict[str, list[Any]] | list[dict[str, list[Any]]] | None = None,
        name: str | None = None,
        references: list[str] | None = None,
        pipeline: str | None = None,
    ) -> None:
        if pipeline:
            raise MibenchError(
                "model.pipeline is read when the config is composed. Give it on the command line "
                "or in the model's YAML file, and compare several files with -m."
            )
        if not steps:
            raise MibenchError(
                "The pipeline has no steps. Give 'model.steps=[{_target_:package.Class},...]', or "
                "a MOABB file as model.pipeline=FILE."
            )
        super().__init__(shape, [steps, params, param_grid])
        self.steps, self.params, self.grid = steps, params or {}, _made(param_grid)

    @staticmethod
    def title(settings: dict[str, Any]) -> str:
        classes = [str(step.get("_target_")).rpartition(".")[2] for step in settings["steps"] or []]
        return settings["name"] or " + ".join(classes)

    @staticmethod
    def citations(settings: dict[str, Any]) -> list[str]:  # type: ignore[override]
        return settings["references"] or []

    def make(self) -> Any:
        from sklearn.pipeline import make_pipeline

        pipeline = make_pipeline(*(instantiate(step, "model.steps") for step in self.steps))
        grids = self.grid if isinstance(self.grid, list) else [self.grid or {}]
        searched, known = [name for grid in grids for name in grid], pipeline.get_params()
        for name in (*self.params, *searched):
            if name not in known:
                raise MibenchError(
                    f"The pipeline has no parameter {name}.{did_you_mean(name, known)} Write "
                    f"STEP__PARAMETER, where STEP is one of {', '.join(pipeline.named_steps)}."
                )
            if name in self.params and name in searched:
                raise MibenchError(
                    f"model.params and model.param_grid both set {name}. Keep one, or drop the "
                    "grid with 'model.param_grid=[]'."
                )
        return pipeline.set_params(**_made(self.params))


class MDM(_Adapter):
    """Predicts the class whose mean covariance is nearest, with pyRiemann's `MDM`.

    Parameters
    ----------
    estimator : str
        pyRiemann's estimator of the covariances, such as `oas`, `scm` or `lwf`.
    metric : str
        pyRiemann's metric, such as `riemann`, `logeuclid` or `euclid`.
    """

    title = "MDM"
    citations = ("barachant2012",)

    def __init__(self, shape: Shape, estimator: str = "oas", metric: str = "riemann") -> None:
        super().__init__(shape)
        self.covariance, self.metric = estimator, metric

    def make(self) -> Any:
        from pyriemann import classification, estimation
        from sklearn.pipeline import make_pipeline

        covariances = estimation.Covariances(self.covariance)
        return make_pipeline(covariances, classification.MDM(self.metric))


def _made(value: Any) -> Any:
    """`value` with an object in place of each `_target_`."""
    if isinstance(value, dict):
        if "_target_" in value:
            return instantiate(value, "model")
        return {name: _made(each) for name, each in value.items()}
    return [_made(each) for each in value] if isinstance(value, list) else value


def _last_step(estimator: Any) -> Any:
    from sklearn import pipeline

    is_pipeline = isinstance(estimator, pipeline.Pipeline)
    return _last_step(estimator.steps[-1][1]) if is_pipeline else estimator


def _balance(estimator: Any, n_classes: int) -> bool:
    """Let all classes weigh the same, if the classifier has an unset parameter for that."""
    last = _last_step(estimator)
    params = last.get_params(deep=False)
    for name, value in {"class_weight": "balanced", "priors": [1 / n_classes] * n_classes}.items():
        if params.get(name, ...) in (None, value):
            last.set_params(**{name: value})
            return True
    return False


def _probabilities(estimator: Any, signals: np.ndarray) -> np.ndarray:
    """Its own probabilities, else the softmax of its decision values, else its votes."""

    def ask(method: str) -> np.ndarray:
        return np.asarray(getattr(estimator, method)(np.array(signals, dtype=float)))

    if hasattr(estimator, "predict_proba"):
        return ask("predict_proba")
    votes = ask("predict")[:, None] == np.asarray(estimator.classes_)
    by_pairs = votes.shape[1] > 2 and "ovo" in map(str, estimator.get_params().values())
    if by_pairs or not hasattr(estimator, "decision_function"):
        return votes.astype(float)
    values = ask("decision_function").reshape(len(signals), -1)
    if values.shape[1] == 1:
        values = np.column_stack([np.zeros(len(values)), values])
    # An SVM breaks a tie between classes in another way than its decision values do.
    rows, best, chosen = np.arange(len(values)), values.argmax(1), votes.argmax(1)
    values[rows, best], values[rows, chosen] = values[rows, chosen], values[rows, best]
    return softmax(values, axis=1)


@contextmanager
def _explained(action: str) -> Iterator[None]:
    """Turn an estimator's error into ours, and hide the progress that MNE prints."""
    mne = sys.modules.get("mne")
    try:
        with mne.use_log_level("warning") if mne else nullcontext():
            yield
    except (MibenchError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())
        raise MibenchError(
            f"The scikit-learn model cannot {action} ({type(error).__name__}: {reason}). Check its "
            "settings, and that its first step takes (n_trials, n_chans, n_times), as "
            "pyriemann.estimation.Covariances does."
        ) from error
