"""Protocols: which trials train, which validate and which are scored.

Test trials are picked without a look at their labels, which serve only to refuse a faulty part.
Every draw and count is made on the trials that are not rejected, as if the others were deleted.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from mibench.data.trials import Trials, sorted_by_class
from mibench.errors import MibenchError
from mibench.settings import Section, Share, locate
from mibench.splits import Split, check_split, overlapping_pairs, purge, without_rejected

Sets = tuple[np.ndarray, np.ndarray, np.ndarray]  # train, validation, test
FoldCount = Annotated[int, Field(ge=2)]
Size = PositiveInt | Share  # a count or a share
EVERYONE = "all"


class Protocol(Section):
    results_version: ClassVar[int] = 1
    across_subjects: ClassVar[bool] = False  # no subject is in two of a fold's sets
    disjoint_tests: ClassVar[bool] = False  # a subject's folds test other trials each
    uses_test_part: ClassVar[bool] = False  # the dataset says which trials are scored

    name: str
    seed: NonNegativeInt = 42
    purge: bool = False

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
        """The folds that test the subject whose trials the mask `own` marks."""

    def describe(self, validates: bool) -> str:
        """The folds in words, for a methods paragraph, with or without validation trials."""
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
                Split(subject, fold, *sets, self.adds_sources)
                for subject in trials.subjects
                for fold, sets in enumerate(self.folds(usable, trials.subject == subject))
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
        return splits

    def split_all(self, trials: Trials) -> list[Split]:
        """Splits without a test set, for decoders to take away: one a subject, or one for all."""
        return [without_rejected(split, trials, False) for split in self._split_all(trials)]

    def _split_all(self, trials: Trials) -> list[Split]:
        nothing = np.array([], dtype=int)
        if self.across_subjects:
            everyone = np.ones(len(trials), dtype=bool)
            return [Split(EVERYONE, 0, *self._withhold_subjects(trials, everyone, 0.2), nothing)]
        splits = []
        for subject in trials.subjects:
            own = trials.subject == subject
            train, validation = self._withhold_trials(trials, np.flatnonzero(own), 0.2)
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
                "protocol.n_folds, or leave the subject out with subjects=[...]."
            )
        folds = stratified_folds(trials.labels[rows], n_folds, self.seed)
        return ((rows[folds != fold], rows[folds == fold]) for fold in range(n_folds))

    def _withhold_trials(
        self, trials: Trials, rows: np.ndarray, share: float, least: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """`rows` less a stratified `share`, and that share, with `least` of each class or more."""
        rows = rows[~trials.rejected[rows]]
        rng, labels = np.random.default_rng(self.seed), trials.labels[rows]
        withheld = np.zeros(len(rows), dtype=bool)
        for label in np.unique(labels):
            members = rng.permutation(np.flatnonzero(labels == label))
            withheld[members[: max(round(share * len(members)), least)]] = True
        return rows[~withheld], rows[withheld]

    def _withhold_subjects(
        self, trials: Trials, pool: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the mask `pool`, less and within a `share` of its subjects."""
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
            "dataset.test_share, use protocol=kfold, or leave the subject out with subjects=[...]."
        )
    return rows


def _subjects_of(
    trials: Trials, pool: np.ndarray, least: int, name: str, remedy: str
) -> np.ndarray:
    subjects = np.array(list(dict.fromkeys(trials.subject[pool & ~trials.rejected].tolist())))
    if len(subjects) < least:
        raise MibenchError(
            f"protocol={name} needs {least} or more subjects beside the tested one, and there are "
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
    uses_test_part: ClassVar[bool] = True
    n_folds: FoldCount = 5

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
            "validated a model trained on the others, which was scored on the test part"
        )


class SubjectIndependent(Protocol):
    results_version: ClassVar[int] = 2
    uses_test_part: ClassVar[bool] = True
    across_subjects: ClassVar[bool] = True
    n_folds: FoldCount = 5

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
            f"for each subject, the other subjects were split into {self.n_folds} folds; each "
            "validated a model trained on the others, which was scored on the held-out subject's "
            "test part"
        )


class LeaveOneSubjectOut(Protocol):
    across_subjects: ClassVar[bool] = True
    validation_size: Share = 0.2

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        yield *self._withhold_subjects(trials, ~own, self.validation_size), np.flatnonzero(own)

    def describe(self, validates: bool) -> str:
        withheld = f", about {_amount(self.validation_size)} of whom were withheld for validation"
        return (
            "each subject in turn was tested on all its trials, by a model trained on the other "
            f"subjects{withheld if validates else ''}"
        )


class Transfer(LeaveOneSubjectOut):
    """Leave one subject out, starting from a network trained on the datasets in `pretrain`."""

    pretrain: list[str | dict[str, Any]] | None = None


class KFold(Protocol):
    disjoint_tests: ClassVar[bool] = True
    n_folds: FoldCount = 10
    validation_size: Share = 0.1
    shuffle: bool = True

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
            yield *self._withhold_trials(trials, rest, self.validation_size), scored

    def describe(self, validates: bool) -> str:
        withheld = f"; {_amount(self.validation_size)} of the remaining trials validated"
        return (
            f"{_split_in_words(self.shuffle)} into {self.n_folds} test folds, whose predictions "
            f"were pooled{withheld if validates else ''}"
        )


class Holdout(Protocol):
    """Training, test and validation trials follow each other in that order."""

    train_size: Size | None = None  # None: all that remain
    test_size: Size = 0.1
    validation_size: Size = 0.1
    shuffle: bool = False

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
    uses_test_part: ClassVar[bool] = True
    validation_size: Share = 0.2

    @property
    def adds_sources(self) -> bool:
        return True

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        _subjects_of(trials, ~own, 1, self.name, "Add subjects")
        rows = _part(trials, own, test=False)
        train, validation = self._withhold_trials(trials, rows, self.validation_size)
        sources = np.flatnonzero(~own & ~trials.is_test)
        yield np.r_[sources, train], validation, _part(trials, own, test=True)

    def describe(self, validates: bool) -> str:
        withheld = f"validated on a withheld {_amount(self.validation_size)} of the subject's own, "
        return (
            "for each subject, a model was trained on all subjects' training parts, "
            f"{withheld if validates else ''}and scored on its test part"
        )


class Calibration(Protocol):
    """The subject's first `n_trials`, with or without all trials of the `others`."""

    uses_test_part: ClassVar[bool] = True
    n_trials: NonNegativeInt = 20
    others: bool = True
    validation_size: Share = 0.2

    @property
    def adds_sources(self) -> bool:
        return self.others

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        given, test = self._first_trials(trials, own), _part(trials, own, test=True)
        ours = self._withhold_trials(trials, given, self.validation_size, least=0)
        if not self.others:
            self._require_each_class(trials, own, given)
            yield *ours, test
            return
        _subjects_of(trials, ~own, 1, self.name, "Add subjects, or set protocol.others=false")
        # Withheld apart, so that the others' sets are the same at every size.
        theirs = self._withhold_trials(trials, np.flatnonzero(~own), self.validation_size)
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
                "subjects=[...]."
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
                f"{counts.min()} of class {trials.classes[counts.argmin()]}, and training on them "
                "alone takes 2. Raise protocol.n_trials, or set protocol.others=true."
            )


class CrossSession(Protocol):
    """Each session in turn, after training on the subject's other or `earlier_only` sessions."""

    disjoint_tests: ClassVar[bool] = True
    earlier_only: bool = False
    validation_size: Share = 0.2

    def folds(self, trials: Trials, own: np.ndarray) -> Iterator[Sets]:
        sessions = sessions_of(trials, own)
        if len(sessions) < 2:
            raise MibenchError(
                f"Subject {trials.subject[own][0]} has one session, and protocol=cross_session "
                "needs two. Mark your files' sessions with {session} in dataset.pattern, leave "
                "the subject out with subjects=[...], or use protocol=kfold."
            )
        for number, tested in enumerate(sessions):
            known = sessions[:number]
            if not self.earlier_only:
                known += sessions[number + 1 :]
            if known:
                rows = np.flatnonzero(own & np.isin(trials.session, known))
                test = np.flatnonzero(own & (trials.session == tested))
                yield *self._withhold_trials(trials, rows, self.validation_size), test

    def describe(self, validates: bool) -> str:
        but, known = (" but the first", "earlier") if self.earlier_only else ("", "other")
        withheld = f"; {_amount(self.validation_size)} of those sessions' trials validated"
        return (
            f"each of a subject's sessions{but} was scored by a model trained on the subject's "
            f"{known} sessions, and the predictions were pooled{withheld if validates else ''}"
        )

    def describe_scoring(self) -> str:
        if self.earlier_only:
            return "each of a subject's sessions but the first was scored"
        return super().describe_scoring()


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
}


FACTS = ("across_subjects", "disjoint_tests", "uses_test_part")


def protocol_class(config: dict[str, Any]) -> type[Protocol]:
    """The class that a `protocol` config names: by its `_target_`, or else by its `name`."""
    if target := config.get("_target_"):
        if not (isinstance(found := locate(target), type) and issubclass(found, Protocol)):
            raise MibenchError(
                f"protocol._target_={target} is no protocol. Subclass mibench.protocols.Protocol, "
                "or give a scikit-learn splitter as protocol.cv under protocol=splitter."
            )
        return found
    if config.get("name") not in PROTOCOLS:
        raise MibenchError(
            f"There is no protocol {config.get('name')}. Use {', '.join(PROTOCOLS)}."
        )
    return PROTOCOLS[config["name"]]


def make_protocol(config: dict[str, Any]) -> Protocol:
    settings = {name: value for name, value in config.items() if name != "_target_"}
    return protocol_class(config).parse(settings, "protocol")
