"""scikit-learn's splitters, and a user's own protocol."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn import model_selection
from studies import noise_trials, only_run, start, tiny

from mibench.config import load_config
from mibench.errors import MibenchError
from mibench.protocols import Protocol, make_protocol
from mibench.runs.store import StoredRun
from mibench.settings import target_for

TRIALS = noise_trials(run=np.tile(np.repeat(["1", "2"], 10), 12))
OWN = np.arange(40, 80)


def splitter(kind, groups=None, seed=42, **arguments):
    target = f"sklearn.model_selection.{kind}" if isinstance(kind, str) else target_for(kind)
    cv = {"_target_": target, **arguments}
    return make_protocol({"name": "splitter", "cv": cv, "groups": groups, "seed": seed})


def sets_of(protocol, trials=TRIALS):
    splits = [split for split in protocol.split(trials) if split.subject == "2"]
    return [[rows.tolist() for rows in split.sets.values()] for split in splits]


@pytest.mark.parametrize(
    ("kind", "groups", "arguments", "pooled"),
    [
        ("StratifiedKFold", None, {}, True),
        ("KFold", None, {"shuffle": True, "random_state": 3}, True),
        ("TimeSeriesSplit", None, {"n_splits": 2}, True),
        ("LeaveOneOut", None, {}, True),
        ("PredefinedSplit", None, {"test_fold": [-1, 0, 1, 1] * 10}, True),
        ("ShuffleSplit", None, {"n_splits": 2, "test_size": 1, "random_state": 0}, False),
        ("RepeatedKFold", None, {"n_repeats": 2, "random_state": 0}, False),
        ("LeaveOneGroupOut", "session", {}, True),
        ("StratifiedGroupKFold", "run", {"n_splits": 2}, True),
        ("LeavePGroupsOut", "run", {"n_groups": 2}, False),
        ("GroupShuffleSplit", "run", {"random_state": 0}, False),
    ],
)
def test_the_folds_are_scikit_learns(kind, groups, arguments, pooled):
    protocol = splitter(kind, groups, **arguments)
    numbers = {None: None, "session": OWN // 20, "run": OWN // 10}[groups]
    theirs = getattr(model_selection, kind)(**arguments).split(OWN, TRIALS.labels[OWN], numbers)
    for (train, validation, test), (known, tested) in zip(sets_of(protocol), theirs, strict=True):
        assert validation and sorted(train + validation) == sorted(OWN[known])
        assert test == sorted(OWN[tested])
    assert (protocol.disjoint_tests, protocol.within_subject) == (pooled, True)


@pytest.mark.parametrize(("groups", "name"), [("run", "cross_run"), ("subject", "loso")])
def test_leaving_one_group_out_is_the_built_in_protocol(groups, name):
    # The first trial of a run or subject is rejected, and must stay with its own group.
    trials = replace(TRIALS, rejected=TRIALS.trial % 10 == 0)
    ours, built_in = splitter("LeaveOneGroupOut", groups), make_protocol({"name": name})
    assert sets_of(ours, trials) == sets_of(built_in, trials)
    assert ours.across_subjects == built_in.across_subjects
    assert ours.disjoint_tests == built_in.disjoint_tests


def test_each_subject_gets_a_fold_for_each_split_that_tests_it():
    folds = sets_of(splitter("LeavePGroupsOut", "subject", n_groups=2))
    assert [test for *_, test in folds] == [OWN.tolist()] * 5
    unseen = [set("13456") - set(TRIALS.subject[train + held]) for train, held, _ in folds]
    assert unseen == [{subject} for subject in "13456"]


@pytest.mark.parametrize(
    ("kind", "arguments"), [("KFold", {"shuffle": True}), ("RepeatedKFold", {"n_repeats": 2})]
)
def test_the_protocols_seed_shuffles(kind, arguments):
    tests = [test for *_, test in sets_of(splitter(kind, seed=7, **arguments))]
    theirs = getattr(model_selection, kind)(**arguments, random_state=7).split(OWN)
    assert tests == [OWN[test].tolist() for _, test in theirs]


class Unseeded:
    def split(self, X, y, groups):
        yield np.split(np.random.default_rng().permutation(len(y)), 2)


class WithoutGroups:
    def split(self, X):
        yield [0], [1]


class Fixed:
    def __init__(self, test):
        self.test = test

    def split(self, X, y, groups):
        yield np.arange(30), self.test


@pytest.mark.parametrize(
    ("kind", "groups", "message"),
    [
        ("GroupKFold", None, "needs groups. Add protocol.groups"),
        ("KFold", "subject", "ignores protocol.groups=subject"),
        ("StratifiedShuffleSplit", "run", "ignores protocol.groups=run"),
        ("KFold", "day", "protocol.groups='day' is not valid"),
        ("ParameterGrid", None, "cannot make"),
        (dict, None, "has no method split"),
        (Unseeded, None, "different folds on each call"),
        (WithoutGroups, None, r"must take \(X, y, groups\)"),
    ],
)
def test_a_wrong_splitter_is_refused_without_data(kind, groups, message):
    with pytest.raises(MibenchError, match=message):
        splitter(kind, groups)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (Fixed, {"test": [29, 30]}, "sets overlap in 1 trials.*protocol.cv"),
        (Fixed, {"test": [-1]}, "holds row -1"),
        (Fixed, {"test": [40]}, "rows are 0 to 39"),
        ("GroupKFold", {"groups": "session"}, "cannot split 40 trials in 2 groups"),
    ],
)
def test_a_splitters_wrong_folds_are_refused(kind, settings, message):
    with pytest.raises(MibenchError, match=message):
        splitter(kind, **settings).split(TRIALS)


@pytest.mark.parametrize(
    ("folds", "facts", "message"),
    [
        (lambda r: [(r[:31], [], r[30:])], {}, "train and test sets overlap.*`folds`"),
        (lambda r: [(r[:30], [], r[30:])], {"across_subjects": True}, "overlap in subject 1"),
        (lambda r: [(r[:30], r[30:])], {}, r"tuple \(train, validation, test\)"),
        (lambda r: [(r[:30], None, r[30:])], {}, "validation set is not a one-dimensional"),
        (lambda r: [(r[:30], [], [])], {}, "test set is empty"),
        (lambda r: [[1, 2][r]], {}, "folds fails with TypeError.*test_own_protocols.py, line"),
        (lambda r: [(r[:30], [], r[30:] + 240)], {}, "holds row 270"),
        (lambda r: [(r[:30], [], r[[35, 35]])], {}, "row 35 more than once"),
        (lambda r: [(r < 30, [], r[30:])], {}, "holds bool values"),
        (lambda r: [(r[:30], [], r[30:] * 1.0)], {}, "holds float64 values"),
        (lambda r: [(r[:30], [], np.arange(30, 40))], {}, "Subject 2.*trials of subject 1"),
        (lambda r: [((r + 40) % 240, [], r)], {}, "set across_subjects = True"),
        (lambda r: [(r[:30], [], r[30:])] * 2, {"disjoint_tests": True}, "count them twice"),
        (lambda r: [], {}, "gives no fold"),
        (lambda r: None, {}, "returned None"),
    ],
)
def test_a_protocols_wrong_folds_are_refused(folds, facts, message):
    members = {"folds": lambda self, trials, own: folds(np.flatnonzero(own)), **facts}
    with pytest.raises(MibenchError, match=message):
        type("Own", (Protocol,), members)(name="own").split(TRIALS)


@pytest.mark.parametrize("members", [{}, {"folds": lambda self, trials: []}])
def test_a_protocol_needs_the_method_folds(members):
    target = target_for(type("Incomplete", (Protocol,), members))
    with pytest.raises(MibenchError, match=r"folds\(self, trials, own\)"):
        make_protocol({"_target_": target, "name": "own"})


HALVES = """
import numpy as np
from mibench.protocols import Protocol

class Halves(Protocol):
    disjoint_tests = True
    share: float = 0.2

    def folds(self, trials, own):
        halves = np.array_split(np.flatnonzero(own), 2)
        for known, test in (halves, halves[::-1]):
            yield *self.withhold_trials(trials, known, self.share), test

    def describe(self, validates):
        return "each half was scored"
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "own/protocol").mkdir(parents=True)
    module = tmp_path.name  # one for each test, since imports last
    (tmp_path / f"own/{module}.py").write_text(HALVES)
    (tmp_path / "own/protocol/halves.yaml").write_text(f"_target_: {module}.Halves\nshare: 0.2\n")
    return tmp_path / "own"


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("protocol=halves", "own"),
        ("protocol=splitter protocol.groups=run", "own"),
        ("protocol=splitter protocol.groups=subject", "pooled"),
    ],
)
def test_recipes_know_whether_the_protocol_stays_within_a_subject(line, expected, folder):
    config = load_config([*line.split(), "name=${own_or_pooled:own,pooled}"], config_dir=folder)
    assert config.name == expected


def test_a_users_protocol_runs_in_workers_and_is_reported(folder, tmp_path, command):
    out = tmp_path / "out"
    study = ["--config-dir", str(folder), *tiny(out, "model=csp", "protocol=halves", "n_jobs=2")]
    process = start(*study)  # so that this process does not import the class
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    run = StoredRun(only_run(out))
    assert tmp_path.name in run.method.code and len(run.scores) == 6
    assert "subject_accuracy" in run.scores

    for options, words in (([], "the protocol Halves"), (study[:2], "Each half was scored")):
        status, _, errors = command("report", out, *options)
        assert status == 0, errors
        assert any(words in file.read_text("utf-8") for file in out.rglob("*.html"))
