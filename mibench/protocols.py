"""Protocols: which trials train, which validate and which are scored.

Test trials are picked without a look at their labels, which serve only to refuse a faulty part.
The exception is a stratified splitter under `protocol=splitter`.
Every draw and count is made on the trials that are not rejected, as if the others were deleted.
"""

import inspect
import traceback
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from mibench._splitters import check_splitter, make_splitter, split_rows, tests_are_disjoint
from mibench.data.trials import Trials, sorted_by_class
from mibench.errors import MibenchError
from mibench.settings import Section, Share, locate
from mibench.splits import Split, as_sets, check_split, overlapping_pairs, purge, without_rejected

Sets = tuple[np.ndarray, np.ndarray, np.ndarray]  # train, validation, test
FoldCount = Annotated[int, Field(ge=2)]
Size = PositiveInt | Share  # a count or a share
EVERYONE = "all"


class Protocol(Section):
    """Splits a study's trials into folds. A subclass needs only the method `folds`.

    Annotated attributes of a subclass are its settings, as in any pydantic model. A subclass also
    states those of the facts below that are true of it, as in ``disjoint_tests = True``.

    Attributes
    ----------
    across_subjects : bool
        Only other subjects train, and no subject is in two of a fold's sets.
    adds_sources : bool
        Other subjects train beside the tested one. Override this property to return True.
    disjoint_tests : bool
        No trial is tested twice, so a subject's predictions are pooled and scored together.
        Otherwise a subject's score is the mean of its folds' scores.
    uses_test_part : bool
        The test trials are those of the dataset's own test part, `trials.is_test`.

    Examples
    --------
    >>> class LastTrials(Protocol):
    ...     n_test: int = 20
    ...
    ...     def folds(self, trials, own):
    ...         rows = np.flatnonzero(own & ~trials.rejected)
    ...         train, validation = self.withhold_trials(trials, rows[: -self.n_test], 0.2)
    ...         yield train, validation, rows[-self.n_test :]
    """

    results_version: ClassVar[int] = 1
    across_subjects: ClassVar[bool] = False
    disjoint_tests: ClassVar[bool] = False
    uses_test_part: ClassVar[bool] = False

    name: str
    """The name of the protocol in tables and in the report's methods paragraph."""
    seed: NonNegativeInt = 42
    """The seed of every random draw in the splits."""
    purge: bool = False
    """Leave out the training and validation trials that share raw samples with a test trial.
    Otherwise such a fold is refused.
    """

    @property
    def adds_sources(self) -> bool:
        """Whether other subjects' trials train beside the tested subject's own."""
        return False

    @property
    def within_subject(self) -> bool:
        """Whether a fold learns from the tested subject's trials alone."""
        return not (self.across_subjects or self.adds_sources)

    @abstractmethod
    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        """Yield the folds that test one subject. Every call must give the same folds.

        Parameters
        ----------
        trials : Trials
            All subjects' trials. `trials.subject`, `session`, `run`, `labels`, `is_test` and
            `rejected` have the shape (n_trials,). Do not change them.
        own : ndarray of bool, shape (n_trials,)
            Marks the trials of the tested subject.

        Yields
        ------
        train, validation, test : ndarray of int
            Row numbers into `trials`, as `np.flatnonzero` gives them. No row may occur twice, and
            `test` holds only the tested subject's. `validation` may be empty if the method needs
            none. Rejected trials are taken out of `train` and `validation` afterwards.
        """

    def describe(self, validates: bool) -> str:
        """Describe the folds for the methods paragraph, with or without validation trials."""
        return f"the trials were split by the protocol {self.name}"

    def describe_scoring(self) -> str:
        """As `describe`, where nothing is trained."""
        if self.uses_test_part:
            return "each subject's test part was scored"
        return "all of each subject's trials were scored"

    def split(self, trials: Trials, reject_test: bool = False) -> list[Split]:
        """Every subject's folds, checked. Rejected trials are scored, unless `reject_test`."""
        pairs = overlapping_pairs(trials)
        usable = trials
        if self.uses_test_part:
            usable = replace(trials, rejected=trials.rejected | trials.touches_test)
        try:
            splits = [
                split for subject in trials.subjects for split in self._splits_of(usable, subject)
            ]
        except MibenchError as error:
            if not trials.rejected.any():
                raise
            raise MibenchError(
                f"{error} Rejected trials do not count, and there are {trials.rejected.sum()}: "
                "see preprocess.reject and preprocess.reject_marked."
            ) from error
        splits = [without_rejected(split, usable, reject_test) for split in splits]
        if self.purge:
            splits = [purge(split, pairs) for split in splits]
        for split in splits:
            check_split(split, trials, pairs, self.across_subjects)
        self._check_facts(splits, trials)
        return splits

    def _splits_of(self, trials: Trials, subject: str) -> Iterator[Split]:
        try:
            folds = self.folds(trials, trials.subject == subject)
            folds = iter(list(folds)) if isinstance(folds, Iterable) else folds
        except MibenchError:
            raise
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[:2][-1]
            raise MibenchError(
                f"{type(self).__name__}.folds fails with {error!r} in {place.filename}, line "
                f"{place.lineno}. It gets one value for each trial in trials.subject, .session, "
                ".run, .labels, .is_test and .rejected."
            ) from error
        if not isinstance(folds, Iterable):
            raise MibenchError(
                f"{type(self).__name__}.folds returned {folds!r}. Make it yield "
                "(train, validation, test) for each fold."
            )
        for fold, sets in enumerate(folds):
            names, where = ("train", "validation", "test"), f"Subject {subject}, fold {fold}"
            train, validation, test = as_sets(sets, names, len(trials), where)
            yield Split(subject, fold, train, validation, test, self.adds_sources)

    def _check_facts(self, splits: list[Split], trials: Trials) -> None:
        """Refuse folds that contradict the protocol's facts, on which scores and recipes rely."""
        if not splits:
            raise MibenchError(f"protocol={self.name} gives no fold. Make it yield one or more.")
        tested, pooled = np.zeros(len(trials), dtype=bool), self.disjoint_tests
        for split in splits:
            where = f"Subject {split.subject}, fold {split.fold}"
            learned = trials.subject[np.r_[split.train, split.validation]]
            if self.within_subject and (learned != split.subject).any():
                raise MibenchError(
                    f"{where}: other subjects' trials are used for training or validation, but "
                    f"protocol={self.name} does not declare this. In its class, set "
                    "across_subjects = True if only other subjects are used, or make the property "
                    "adds_sources return True."
                )
            if pooled and tested[split.test].any():
                raise MibenchError(
                    f"{where}: some trials were tested in an earlier fold, so pooling would count "
                    "them twice. Test each trial once, or use a subclass of Protocol with "
                    "disjoint_tests = False."
                )
            tested[split.test] = True

    def split_all(self, trials: Trials) -> list[Split]:
        """Splits without a test set, for decoders to take away: one a subject, or one for all."""
        return [without_rejected(split, trials, False) for split in self._split_all(trials)]

    def _split_all(self, trials: Trials) -> list[Split]:
        nothing = np.array([], dtype=int)
        if self.across_subjects:
            everyone = np.ones(len(trials), dtype=bool)
            return [Split(EVERYONE, 0, *self.withhold_subjects(trials, everyone, 0.2), nothing)]
        splits = []
        for subject in trials.subjects:
            own = trials.subject == subject
            train, validation = self.withhold_trials(trials, np.flatnonzero(own), 0.2)
            if self.adds_sources:
                train = np.r_[np.flatnonzero(~own), train]
            splits.append(Split(subject, 0, train, validation, nothing, self.adds_sources))
        return splits

    def _stratified_folds(
        self, trials: Trials, rows: np.ndarray, n_folds: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        counts = np.bincount(trials.labels[rows], minlength=len(trials.classes))
        if counts.min() < n_folds:
            raise MibenchError(
                f"Subject {trials.subject[rows[0]]} has {counts.min()} training trials of class "
                f"{trials.classes[counts.argmin()]}, too few for {n_folds} folds. Lower "
                "protocol.n_folds, or leave the subject out with 'subjects=[...]'."
            )
        folds = stratified_folds(trials.labels[rows], n_folds, self.seed)
        return ((rows[folds != fold], rows[folds == fold]) for fold in range(n_folds))

    def withhold_trials(
        self, trials: Trials, rows: np.ndarray, share: float, least: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split `rows` at random into training trials and a stratified share that validates.

        Parameters
        ----------
        trials : Trials
            As given to `folds`.
        rows : ndarray of int or bool
            Row numbers or a mask. Rejected trials are left out.
        share : float
            The share of each class that validates, but no fewer than `least` trials.

        Returns
        -------
        train, validation : ndarray of int
            Row numbers into `trials`.
        """
        rows = np.arange(len(trials))[rows]
        rows = rows[~trials.rejected[rows]]
        rng, labels = np.random.default_rng(self.seed), trials.labels[rows]
        withheld = np.zeros(len(rows), dtype=bool)
        for label in np.unique(labels):
            members = rng.permutation(np.flatnonzero(labels == label))
            withheld[members[: max(round(share * len(members)), least)]] = True
        return rows[~withheld], rows[withheld]

    def withhold_subjects(
        self, trials: Trials, pool: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `withhold_trials`, but withhold a `share` of the subjects in the rows `pool`."""
        pool = np.isin(np.arange(len(trials)), np.arange(len(trials))[pool])
        subjects = _subjects_of(trials, pool, 2, self.name, "Add subjects")
        count = min(max(round(share * len(subjects)), 1), len(subjects) - 1)
        # Each fold draws anew, so that the same subjects are not always withheld.
        rng = np.random.default_rng([self.seed, int(np.sum(~trials.rejected[: np.argmin(pool)]))])
        withheld = np.isin(trials.subject, rng.choice(subjects, count, replace=False))
        return _in_published_order(trials, pool & ~withheld), np.flatnonzero(pool & withheld)


def stratified_folds(labels: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    """Each label's fold, as by scikit-learn's shuffled `StratifiedKFold`, without its import."""
    rng, folds, n_dealt = np.random.RandomState(seed), np.empty(len(labels), dtype=int), 0
    for label in dict.fromkeys(labels.tolist()):
        members = np.flatnonzero(labels == label)
        folds[members] = rng.permutation(np.sort((n_dealt + np.arange(len(members))) % n_folds))
        n_dealt += len(members)
    return folds


def _part(trials: Trials, own: np.ndarray, test: bool) -> np.ndarray:
    rows = np.flatnonzero(own & (trials.is_test if test else ~trials.is_test & ~trials.rejected))
    if missing := [c for i, c in enumerate(trials.classes) if i not in trials.labels[rows]]:
        raise MibenchError(
            f"Subject {trials.subject[own][0]} has no trial of class {', '.join(missing)} in its "
            f"{'test' if test else 'training'} part. Change dataset.test_sessions or "
            "dataset.test_share, use protocol=kfold, or leave the subject out with "
            "'subjects=[...]'."
        )
    return rows


def _subjects_of(
    trials: Trials, pool: np.ndarray, least: int, name: str, remedy: str
) -> np.ndarray:
    subjects = np.array(list(dict.fromkeys(trials.subject[pool & ~trials.rejected].tolist())))
    if len(subjects) < least:
        raise MibenchError(
            f"protocol={name} needs {least} or more subjects besides the tested one, and there are "
            f"{len(subjects)}. {remedy}."
        )
    return subjects


def _in_published_order(trials: Trials, pool: np.ndarray) -> np.ndarray:
    """All training parts, then all test parts, which matters when batches are not shuffled."""
    return np.r_[np.flatnonzero(pool & ~trials.is_test), np.flatnonzero(pool & trials.is_test)]


def _amount(size: float) -> str:
    return f"{100 * size:g} %" if isinstance(size, float) else f"{size} trials"


def _split_in_words(shuffle: bool) -> str:
    return f"each subject's trials were split {'at random' if shuffle else 'in recorded order'}"


class SubjectDependent(Protocol):
    """Trains on a subject's training part, and scores its test part.

    The training part is divided into stratified folds. Each of them validates a model that is
    trained on the others.
    """

    uses_test_part: ClassVar[bool] = True
    n_folds: FoldCount = 5
    """The number of folds for each subject."""

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        rows, test = _part(trials, own, test=False), _part(trials, own, test=True)
        for train, validation in self._stratified_folds(trials, rows, self.n_folds):
            yield train, validation, test

    def describe(self, validates: bool) -> str:
        if not validates:
            return (
                "each subject's test part was scored by models trained on its whole training part"
            )
        return (
            f"each subject's training part was split into {self.n_folds} stratified folds; each "
            "fold served to validate a model that was trained on the other folds and scored on the "
            "test part"
        )


class SubjectIndependent(Protocol):
    """Trains on the other subjects, and scores a subject's test part.

    The other subjects are divided into groups. Each group validates a model that is trained on the
    other groups.
    """

    results_version: ClassVar[int] = 2
    uses_test_part: ClassVar[bool] = True
    across_subjects: ClassVar[bool] = True
    n_folds: FoldCount = 5
    """The number of groups, and so of folds for each subject."""

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        remedy = "Add subjects, or lower protocol.n_folds"
        others = _subjects_of(trials, ~own, self.n_folds, self.name, remedy)
        test = _part(trials, own, test=True)
        # MIN2Net's authors stratify on constant labels, which groups otherwise than KFold.
        folds = stratified_folds(np.zeros(len(others)), self.n_folds, self.seed)
        for fold in range(self.n_folds):
            groups = folds != fold, folds == fold
            train, validation = (np.isin(trials.subject, others[group]) for group in groups)
            yield _in_published_order(trials, train), _in_published_order(trials, validation), test

    def describe(self, validates: bool) -> str:
        if not validates:
            return "each subject's test part was scored by models trained on the other subjects"
        return (
            f"for each subject, the other subjects were split into {self.n_folds} folds; each fold "
            "served to validate a model that was trained on the other folds and scored on the "
            "held-out subject's test part"
        )


class LeaveOneSubjectOut(Protocol):
    """Trains on the other subjects, and scores all of a subject's trials."""

    across_subjects: ClassVar[bool] = True
    validation_size: Share = 0.2
    """The share of the other subjects that is withheld for validation."""

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        yield *self.withhold_subjects(trials, ~own, self.validation_size), np.flatnonzero(own)

    def describe(self, validates: bool) -> str:
        withheld = (
            f", about {_amount(self.validation_size)} of whom were withheld for validation, and "
            "always at least one"
        )
        return (
            "each subject in turn was tested on all its trials, by a model trained on the other "
            f"subjects{withheld if validates else ''}"
        )


class Transfer(LeaveOneSubjectOut):
    """Pre-trains one network on other datasets, and then fine-tunes and tests it as `loso` does."""

    pretrain: list[str | dict[str, Any]] | None = None
    """The datasets to pre-train on: their names, or entries such as
    `{dataset:simulated,seed:1,subjects:[1,2]}`. With `null`, they are those of `physionet`,
    `openbmi`, `kaya2018` and `stieger2021` that are not being tested, which is a download of
    several hundred GB.
    """


class KFold(Protocol):
    """Divides a subject's trials into folds, and scores each after training on the others."""

    disjoint_tests: ClassVar[bool] = True
    n_folds: FoldCount = 10
    """The number of folds for each subject."""
    validation_size: Share = 0.1
    """The share of the training trials that is withheld for validation."""
    shuffle: bool = True
    """Divide the trials at random. Otherwise they are divided in their stored order."""

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        rows = _ordered(trials, own, self.shuffle, self.seed)
        if len(rows) < self.n_folds:
            raise MibenchError(
                f"Subject {trials.subject[own][0]} has {len(rows)} trials, too few for "
                f"{self.n_folds} folds. Lower protocol.n_folds."
            )
        for test in np.array_split(rows, self.n_folds):
            rest = np.setdiff1d(rows, test)
            scored = _with_rejected(trials, own, test)
            yield *self.withhold_trials(trials, rest, self.validation_size), scored

    def describe(self, validates: bool) -> str:
        withheld = (
            f"; {_amount(self.validation_size)} of the remaining trials were used for validation"
        )
        return (
            f"{_split_in_words(self.shuffle)} into {self.n_folds} test folds, whose predictions "
            f"were pooled{withheld if validates else ''}"
        )


class Holdout(Protocol):
    """Divides a subject's trials once, into training, test and validation trials in that order."""

    train_size: Size | None = None
    """The number of training trials, or their share. With `null`, all remaining trials are used."""
    test_size: Size = 0.1
    """The number of test trials, or their share."""
    validation_size: Size = 0.1
    """The number of validation trials, or their share."""
    shuffle: bool = False
    """Divide the trials at random. Otherwise they are divided in their stored order."""

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        rows = _ordered(trials, own, self.shuffle, self.seed)
        n_train, n_test, n_validation = (
            size if isinstance(size, int) else max(int(size * len(rows) + 1e-9), 1)
            for size in (self.train_size or 0, self.test_size, self.validation_size)
        )
        n_train = n_train or max(len(rows) - n_test - n_validation, 1)
        if n_train + n_test + n_validation > len(rows):
            raise MibenchError(
                f"Subject {trials.subject[own][0]} has {len(rows)} trials, too few for {n_train} "
                f"+ {n_test} + {n_validation}. Lower protocol.train_size, test_size or "
                "validation_size."
            )
        parts = np.split(rows, np.cumsum([n_train, n_test, n_validation]))
        yield np.sort(parts[0]), np.sort(parts[2]), _with_rejected(trials, own, parts[1])

    def describe(self, validates: bool) -> str:
        test, rest = f"test ({_amount(self.test_size)})", _amount(self.validation_size)
        sets = f"training and {test}"
        if validates or not self.shuffle:  # in order, the unused validation trials follow the test
            sets = (
                f"training, {test} and {'validation' if validates else 'further training'} ({rest})"
            )
        return f"{_split_in_words(self.shuffle)} into {sets} sets"

    def describe_scoring(self) -> str:
        size = _amount(self.test_size)
        return f"{_split_in_words(self.shuffle)}, and a test set ({size}) was scored"


def _with_rejected(trials: Trials, own: np.ndarray, test: np.ndarray) -> np.ndarray:
    """`test` and the rejected trials that go with it, sorted.

    A rejected trial goes with the last trial before it that is not rejected, or else the first.
    """
    rows, kept = np.flatnonzero(own), np.flatnonzero(own & ~trials.rejected)
    leaders = kept[np.maximum(np.searchsorted(kept, rows, side="right") - 1, 0)]
    return rows[np.isin(leaders, test)]


def _ordered(trials: Trials, own: np.ndarray, shuffle: bool, seed: int) -> np.ndarray:
    rows = np.flatnonzero(own & ~trials.rejected)
    if shuffle:
        return np.random.default_rng(seed).permutation(rows)
    if sorted_by_class(trials.labels[rows]):
        raise MibenchError(
            f"Subject {trials.subject[rows[0]]}'s trials are stored sorted by class, so they "
            "cannot be split in order. Set protocol.shuffle=true."
        )
    return rows


class MultiSource(Protocol):
    """Trains on the training parts of all subjects, and scores one subject's test part."""

    uses_test_part: ClassVar[bool] = True
    validation_size: Share = 0.2
    """The share of the tested subject's training part that is withheld for validation."""

    @property
    def adds_sources(self) -> bool:
        return True

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        _subjects_of(trials, ~own, 1, self.name, "Add subjects")
        rows = _part(trials, own, test=False)
        train, validation = self.withhold_trials(trials, rows, self.validation_size)
        sources = np.flatnonzero(~own & ~trials.is_test)
        yield np.r_[sources, train], validation, _part(trials, own, test=True)

    def describe(self, validates: bool) -> str:
        withheld = (
            f"validated on a withheld {_amount(self.validation_size)} of the subject's own trials, "
        )
        return (
            "for each subject, a model was trained on all subjects' training parts, "
            f"{withheld if validates else ''}and scored on its test part"
        )


class Calibration(Protocol):
    """Trains on the first trials of a subject's training part, and scores its test part."""

    uses_test_part: ClassVar[bool] = True
    n_trials: NonNegativeInt = 20
    """The number of the subject's own trials that are used, including those for validation."""
    others: bool = True
    """Also train on all trials of the other subjects."""
    validation_size: Share = 0.2
    """The share of the subject's trials, and of the others', that is withheld for validation."""

    @property
    def adds_sources(self) -> bool:
        return self.others

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        given, test = self._first_trials(trials, own), _part(trials, own, test=True)
        ours = self.withhold_trials(trials, given, self.validation_size, least=0)
        if not self.others:
            self._require_each_class(trials, own, given)
            yield *ours, test
            return
        _subjects_of(trials, ~own, 1, self.name, "Add subjects, or set protocol.others=false")
        # Withheld apart, so that the others' sets are the same at every size.
        theirs = self.withhold_trials(trials, np.flatnonzero(~own), self.validation_size)
        yield np.r_[theirs[0], ours[0]], np.r_[theirs[1], ours[1]], test

    def describe(self, validates: bool) -> str:
        others = "all trials of the other subjects and" if self.others else "only"
        withheld = (
            f"; about {_amount(self.validation_size)} of the trials that it was given, the "
            "subject's own included, were withheld for validation"
        )
        return (
            f"for each subject, a model was given {others} the first {self.n_trials} trials of the "
            "subject's training part, in recorded order, and was scored on its whole test "
            f"part{withheld if validates else ''}"
        )

    def _first_trials(self, trials: Trials, own: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(own & ~trials.is_test & ~trials.rejected)
        subject = trials.subject[own][0]
        if len(rows) < self.n_trials:
            raise MibenchError(
                f"Subject {subject} has {len(rows)} trials in its training part, fewer than "
                f"protocol.n_trials={self.n_trials}. Lower that, or leave the subject out with "
                "'subjects=[...]'."
            )
        if self.n_trials and (not trials.ordered or sorted_by_class(trials.labels[rows])):
            raise MibenchError(
                f"Subject {subject}'s trials are stored by class, so it is unknown which came "
                "first. Export them in recorded order, or use protocol=multi_source."
            )
        return rows[: self.n_trials]

    def _require_each_class(self, trials: Trials, own: np.ndarray, given: np.ndarray) -> None:
        counts = np.bincount(trials.labels[given], minlength=len(trials.classes))
        if counts.min() < 2:
            raise MibenchError(
                f"Subject {trials.subject[own][0]}'s first {self.n_trials} trials hold "
                f"{counts.min()} of class {trials.classes[counts.argmin()]}, but training on them "
                "alone needs 2 per class. Raise protocol.n_trials, or set protocol.others=true."
            )


class CrossSession(Protocol):
    """Scores each of a subject's sessions, after training on its other sessions."""

    disjoint_tests: ClassVar[bool] = True
    unit: ClassVar[str] = "session"
    earlier_only: bool = False
    """Train only on the sessions or runs before the scored one. The first is then not scored."""
    validation_size: Share = 0.2
    """The share of the training trials that is withheld for validation."""

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        rows, unit = np.flatnonzero(own), self.unit
        groups = _group_numbers(trials, rows, unit)
        if not groups.any():
            raise MibenchError(
                f"Subject {trials.subject[own][0]} has one {unit}, and protocol={self.name} "
                f"needs two. Mark your files' {unit}s with {{{unit}}} in dataset.pattern, leave "
                "the subject out with 'subjects=[...]', or use protocol=kfold."
            )
        for tested in range(int(self.earlier_only), groups.max() + 1):
            known = rows[groups < tested if self.earlier_only else groups != tested]
            yield *self.withhold_trials(trials, known, self.validation_size), rows[groups == tested]

    def describe(self, validates: bool) -> str:
        but, known = (" but the first", "earlier") if self.earlier_only else ("", "other")
        withheld = (
            f"; {_amount(self.validation_size)} of those {self.unit}s' trials were used for "
            "validation"
        )
        return (
            f"each of a subject's {self.unit}s{but} was scored by a model trained on the subject's "
            f"{known} {self.unit}s, and the predictions were pooled{withheld if validates else ''}"
        )

    def describe_scoring(self) -> str:
        if self.earlier_only:
            return f"each of a subject's {self.unit}s but the first was scored"
        return super().describe_scoring()


class CrossRun(CrossSession):
    """Scores each of a subject's recording runs, after training on its other recording runs."""

    unit: ClassVar[str] = "run"


class Splitter(Protocol):
    """Uses the folds of a scikit-learn splitter, within each subject or across subjects."""

    cv: dict[str, Any] | None = None
    """The splitter's `_target_` and arguments, as in
    `'protocol.cv={_target_:sklearn.model_selection.StratifiedKFold,n_splits:5}'`.
    """
    groups: Literal["run", "session", "subject", None] = None
    """What the splitter keeps together: each `run`, `session` or `subject`. With `subject`, it
    divides the trials of all subjects at once.
    """
    validation_size: Share = 0.2
    """The share of the training trials that is withheld for validation. With `groups=subject`, it
    is a share of the training subjects.
    """

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_splitter(self._splitter(), self.groups)
        return self

    def _splitter(self) -> Any:
        return make_splitter(self.cv, self.seed)

    @property
    def across_subjects(self) -> bool:  # type: ignore[override]
        return self.groups == "subject"

    @property
    def disjoint_tests(self) -> bool:  # type: ignore[override]
        # Across subjects, each of a subject's folds tests all of its trials.
        return not self.across_subjects and tests_are_disjoint(self._splitter(), self.groups)

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        rows = np.flatnonzero((own | self.across_subjects) & ~trials.rejected)
        labels = trials.labels[rows]
        groups = _group_numbers(trials, rows, self.groups) if self.groups else None
        where = "All subjects" if self.across_subjects else f"Subject {trials.subject[own][0]}"
        withhold = self.withhold_subjects if self.across_subjects else self.withhold_trials
        folds = split_rows(self._splitter(), labels, groups, where)
        in_order = all(len(test) > 1 and (np.diff(test) == 1).all() for _, test in folds)
        if in_order and not self.groups and sorted_by_class(labels):
            raise MibenchError(
                f"{where}'s trials are stored sorted by class, so they cannot be split in order. "
                "Use a splitter that shuffles or is stratified as protocol.cv."
            )
        for train, test in folds:
            if own[rows[test]].any():
                known = self._with_rejected(trials, rows[train])
                scored = self._with_rejected(trials, rows[test][own[rows[test]]])
                yield *withhold(trials, known, self.validation_size), scored

    def _with_rejected(self, trials: Trials, rows: np.ndarray) -> np.ndarray:
        """`rows`, and the rejected trials of the same groups that go with them."""
        if not trials.rejected.any():
            return np.sort(rows)
        groups = _group_numbers(trials, np.arange(len(trials)), self.groups or "subject")
        parts = [_with_rejected(trials, groups == each, rows) for each in np.unique(groups[rows])]
        return np.sort(np.concatenate(parts))

    def describe(self, validates: bool) -> str:
        units = "subjects" if self.across_subjects else "trials"
        withheld = (
            f"; about {_amount(self.validation_size)} of the training {units} were used for "
            "validation"
        )
        return f"{self.describe_scoring()}{withheld if validates else ''}"

    def describe_scoring(self) -> str:
        settings = dict(self.cv or {})
        name = settings.pop("_target_").rpartition(".")[2]
        arguments = ", ".join(f"{key}={value}" for key, value in settings.items())
        what = (
            "the subjects" if self.across_subjects else f"each subject's {self.groups or 'trial'}s"
        )
        scores = "predictions were pooled" if self.disjoint_tests else "scores were averaged"
        return f"{what} were split by {name}({arguments}), and each subject's test {scores}"


def _group_numbers(trials: Trials, rows: np.ndarray, unit: str) -> np.ndarray:
    """For each of `rows`, the number of its subject, session or run, from 0 in stored order."""
    levels = ["subject", "session", "run"]  # a name is unique only within the level before it
    columns = [getattr(trials, level)[rows].tolist() for level in levels[: levels.index(unit) + 1]]
    numbers: dict[tuple[str, ...], int] = {}
    keys = zip(*columns, strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


def sessions_of(trials: Trials, own: np.ndarray) -> list[str]:
    """The sessions of the rows in the mask `own`, in stored order."""
    return list(dict.fromkeys(trials.session[own].tolist()))


PROTOCOLS: dict[str, type[Protocol]] = {
    "subject_dependent": SubjectDependent,
    "subject_independent": SubjectIndependent,
    "loso": LeaveOneSubjectOut,
    "kfold": KFold,
    "holdout": Holdout,
    "multi_source": MultiSource,
    "transfer": Transfer,
    "calibration": Calibration,
    "cross_session": CrossSession,
    "cross_run": CrossRun,
    "splitter": Splitter,
}


FACTS = ("across_subjects", "adds_sources", "disjoint_tests", "uses_test_part")


def protocol_class(config: dict[str, Any]) -> type[Protocol]:
    """The class that a `protocol` config names: by its `_target_`, or else by its `name`."""
    if target := config.get("_target_"):
        if not (isinstance(found := locate(target), type) and issubclass(found, Protocol)):
            raise MibenchError(
                f"protocol._target_={target} is not a protocol. Subclass "
                "mibench.protocols.Protocol, or give a scikit-learn splitter as protocol.cv under "
                "protocol=splitter."
            )
        try:
            inspect.signature(found.folds).bind("self", "trials", "own")
            complete = not inspect.isabstract(found)
        except TypeError:
            complete = False
        if not complete:
            raise MibenchError(
                f"protocol._target_={target} cannot split trials. Give it the method "
                "folds(self, trials, own), which yields (train, validation, test)."
            )
        return found
    if config.get("name") not in PROTOCOLS:
        raise MibenchError(
            f"There is no protocol {config.get('name')}. Use {', '.join(PROTOCOLS)}, or name "
            "your own class as protocol._target_."
        )
    return PROTOCOLS[config["name"]]


def make_protocol(config: dict[str, Any]) -> Protocol:
    settings = {name: value for name, value in config.items() if name != "_target_"}
    return protocol_class(config).parse(settings, "protocol")
