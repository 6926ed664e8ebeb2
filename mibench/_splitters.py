"""scikit-learn's splitters. What one needs and does is found by running it on made-up trials."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from mibench.errors import MibenchError
from mibench.settings import instantiate
from mibench.splits import as_sets

_EXAMPLE = "'protocol.cv={_target_:sklearn.model_selection.StratifiedKFold,n_splits:5}'"
_LABELS = np.arange(1200) % 2
_GROUPS = np.arange(1200) // 10


def make_splitter(config: dict[str, Any] | None, seed: int) -> Any:
    """The splitter of `protocol.cv`. If it shuffles without a `random_state`, it gets `seed`."""
    if config is None:
        raise MibenchError(f"protocol=splitter needs a splitter. Add one, as in {_EXAMPLE}.")
    splitter = instantiate(config, "protocol.cv")
    if not callable(getattr(splitter, "split", None)):
        raise MibenchError(
            f"protocol.cv: {config['_target_']} has no method split(X, y, groups). Use a "
            f"scikit-learn splitter, as in {_EXAMPLE}."
        )
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter.random_state = seed
    return splitter


def _split(splitter: Any, labels: np.ndarray, groups: np.ndarray | None) -> Iterator[Any]:
    # It gets no signals, so the test signals cannot decide what trains.
    yield from splitter.split(np.zeros((len(labels), 1)), labels.copy(), groups)


def split_rows(
    splitter: Any, labels: np.ndarray, groups: np.ndarray | None, where: str
) -> list[list[np.ndarray]]:
    """Each fold's training and test positions in `labels`."""
    name = type(splitter).__name__
    try:
        folds = list(_split(splitter, labels, groups))
        if not folds:
            raise ValueError("it gives no fold")
    except (ValueError, IndexError) as error:
        within = "" if groups is None else f" in {len(set(groups))} groups"
        raise MibenchError(
            f"{where}: {name} cannot split {len(labels)} trials{within} "
            f"({' '.join(str(error).split())}). Change protocol.cv or protocol.groups."
        ) from error
    return [as_sets(fold, ("train", "test"), len(labels), f"{where}, {name}") for fold in folds]


def _first_folds(splitter: Any, groups: np.ndarray | None) -> list[list[list[int]]] | Exception:
    """Its first folds of the made-up trials, or the error that it raised."""
    try:
        with warnings.catch_warnings(action="ignore"):
            folds = islice(_split(splitter, _LABELS, groups), 3)
            return [[np.asarray(rows).tolist() for rows in fold] for fold in folds]
    except Exception as error:
        return error


def check_splitter(splitter: Any, unit: str | None) -> None:
    """Refuse a splitter that is not reproducible, or does not agree with `protocol.groups`."""
    name = type(splitter).__name__
    grouped, plain = _first_folds(splitter, _GROUPS), _first_folds(splitter, None)
    if not unit and isinstance(plain, Exception) and not isinstance(grouped, Exception):
        raise MibenchError(f"{name} needs groups. Add protocol.groups=run, session or subject.")
    folds = grouped if unit else plain
    if isinstance(folds, TypeError):
        raise MibenchError(
            f"protocol.cv: {name}.split failed ({folds}). It must take (X, y, groups), and yield "
            "(train, test) for each fold."
        ) from folds
    if isinstance(folds, Exception):  # it may still suit the real trials
        return
    if folds != _first_folds(splitter, _GROUPS if unit else None):
        raise MibenchError(
            f"{name} gives different folds on each call. Make its `split` method take its seed "
            "from the attribute random_state. If that attribute is None, it is set to "
            "protocol.seed."
        )
    if unit and grouped == plain:
        raise MibenchError(
            f"{name} ignores protocol.groups={unit}, so one {unit} could be in both the training "
            "set and the test set. Use a splitter such as GroupKFold or LeaveOneGroupOut, or leave "
            "out protocol.groups."
        )


def tests_are_disjoint(splitter: Any, unit: str | None) -> bool:
    """Whether the splitter tests no trial twice. False if that cannot be found out."""
    from sklearn.model_selection import BaseShuffleSplit

    if isinstance(splitter, BaseShuffleSplit):  # its independent draws may be disjoint by chance
        return False
    tested: set[int] = set()
    try:
        for _, test in _split(splitter, _LABELS, _GROUPS if unit else None):
            if not tested.isdisjoint(test):
                return False
            tested.update(test)
    except Exception:
        return False
    return True
