from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold
from studies import noise_trials

from mibench.errors import MibenchError
from mibench.protocols import PROTOCOLS, make_protocol, stratified_folds
from mibench.splits import check_split, overlapping_pairs

TRIALS = noise_trials()
NEEDED = {"splitter": {"cv": {"_target_": "sklearn.model_selection.KFold"}}}


def splits_of(name, trials=TRIALS, subject="2", **settings):
    splits = make_protocol({"name": name, **NEEDED.get(name, {}), **settings}).split(trials)
    return [split for split in splits if split.subject == subject]


def subjects(rows):
    return set(TRIALS.subject[rows])


def own(part=None):
    rows = np.arange(40, 80)
    return (rows if part is None else rows[TRIALS.is_test[rows] == (part == "test")]).tolist()


def test_subject_dependent_rotates_validation_through_the_training_part():
    splits = splits_of("subject_dependent")
    assert sorted(np.concatenate([split.validation for split in splits])) == own("train")
    for split in splits:
        assert sorted([*split.train, *split.validation]) == own("train")
        assert split.test.tolist() == own("test")
        assert np.bincount(TRIALS.labels[split.validation]).tolist() == [2, 2]


def test_subject_independent_splits_the_other_subjects_in_the_published_order():
    splits = splits_of("subject_independent")
    assert sorted(s for split in splits for s in subjects(split.validation)) == list("13456")
    for split in splits:
        assert TRIALS.is_test[split.train].tolist() == [False] * 80 + [True] * 80
        assert split.test.tolist() == own("test")


@pytest.mark.parametrize("name", ["loso", "transfer"])
def test_loso_scores_all_of_one_subject(name):
    (split,) = splits_of(name)
    assert split.test.tolist() == own()
    assert (len(subjects(split.train)), len(subjects(split.validation))) == (4, 1)
    assert subjects(np.r_[split.train, split.validation]) == set("13456")


def test_kfold_scores_every_trial_once():
    splits = splits_of("kfold")
    assert sorted(np.concatenate([split.test for split in splits])) == own()
    assert {(len(s.train), len(s.validation), len(s.test)) for s in splits} == {(32, 4, 4)}


@pytest.mark.parametrize("sizes", [(None, 4, 4), (0.8, 0.1, 0.1), (32, 4, 4)])
def test_holdout_takes_counts_or_shares_in_order(sizes):
    names = ["train_size", "test_size", "validation_size"]
    (split,) = splits_of("holdout", **dict(zip(names, sizes, strict=True)))
    assert [*split.train, *split.test, *split.validation] == own()
    assert len(split.test) == len(split.validation) == 4


def test_multi_source_adds_only_the_others_training_parts():
    (split,) = splits_of("multi_source")
    assert sorted([*split.train, *split.validation]) == np.flatnonzero(~TRIALS.is_test).tolist()
    assert (subjects(split.validation), split.test.tolist()) == ({"2"}, own("test"))


@pytest.mark.parametrize("n_trials", [0, 1, 10, 20])
def test_calibration_adds_the_first_trials_to_the_same_others(n_trials):
    (split,), (bare,) = (splits_of("calibration", n_trials=n) for n in (n_trials, 0))
    given = [row for row in (*split.train, *split.validation) if row in own()]
    assert sorted(given) == own()[:n_trials]
    assert split.test.tolist() == own("test")
    for name in ("train", "validation"):
        assert [row for row in split.sets[name] if row not in own()] == bare.sets[name].tolist()
    assert len(bare.train) + len(bare.validation) == 200


def test_calibration_without_the_others():
    (split,) = splits_of("calibration", n_trials=15, others=False)
    assert sorted([*split.train, *split.validation]) == own()[:15]
    assert (len(split.validation), split.test.tolist()) == (3, own("test"))


@pytest.mark.parametrize(
    ("earlier_only", "expected"),
    [(False, [("bc", "a"), ("ac", "b"), ("ab", "c")]), (True, [("a", "b"), ("ab", "c")])],
)
def test_cross_session_holds_each_session_out(earlier_only, expected):
    trials = replace(TRIALS, session=np.tile(np.repeat(list("abc"), [14, 13, 13]), 6))
    splits = splits_of("cross_session", trials, earlier_only=earlier_only)
    for split, (known, tested) in zip(splits, expected, strict=True):
        learned = sorted([*split.train, *split.validation])
        assert learned == [row for row in own() if trials.session[row] in known]
        assert split.test.tolist() == [row for row in own() if trials.session[row] == tested]


def test_cross_run_tells_apart_the_runs_of_different_sessions():
    trials = replace(TRIALS, run=np.tile(np.repeat(["9", "10"], 10), 12))
    splits = splits_of("cross_run", trials)
    assert [split.test.tolist() for split in splits] == np.reshape(own(), (4, 10)).tolist()
    for split in splits:
        assert sorted([*split.train, *split.validation, *split.test]) == own()


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_final_decoder_sees_all_of_its_trials(name):
    split = make_protocol({"name": name, **NEEDED.get(name, {})}).split_all(TRIALS)[0]
    alone = ("subject_dependent", "kfold", "holdout", "cross_session", "cross_run", "splitter")
    expected = 40 if name in alone else 240
    assert sorted([*split.train, *split.validation]) == list(range(expected))


@pytest.mark.parametrize(
    ("leak", "subjects_apart"), [({"validation": [0, 40]}, False), ({"test": [120]}, True)]
)
def test_an_overlap_is_refused(leak, subjects_apart):
    sets = {"train": np.arange(121, 200), "validation": np.arange(40), "test": np.arange(40, 80)}
    split = replace(splits_of("loso")[0], **sets | {k: np.array(v) for k, v in leak.items()})
    with pytest.raises(MibenchError, match="overlap"):
        check_split(split, TRIALS, overlapping_pairs(TRIALS), subjects_apart)


def test_windows_that_share_samples_are_refused_or_purged():
    dense = replace(TRIALS, onset=0.4 * TRIALS.trial)  # one-second windows, 0.4 s apart
    with pytest.raises(MibenchError, match="share samples"):
        splits_of("holdout", dense)
    (split,) = splits_of("holdout", dense, purge=True)
    assert split.describe(dense) == {
        "train": {"2": "0-29"},
        "validation": {"2": "38-39"},
        "test": {"2": "32-35"},
    }


def test_windows_that_only_touch_are_fine():
    assert not len(overlapping_pairs(replace(TRIALS, onset=1.0 * TRIALS.trial)))


@pytest.mark.parametrize(
    ("name", "settings", "changes", "message"),
    [
        ("subject_dependent", {"n_folds": 11}, {}, "too few for 11 folds"),
        ("subject_independent", {"n_folds": 6}, {}, "needs 6 or more subjects"),
        ("kfold", {"n_folds": 41}, {}, "too few for 41 folds"),
        ("holdout", {"train_size": 39}, {}, "too few for 39"),
        ("holdout", {}, {"labels": 1 * TRIALS.is_test}, "sorted by class"),
        ("calibration", {"n_trials": 21}, {}, "has 20 trials in its training part"),
        ("calibration", {"n_trials": 0, "others": False}, {}, "or set protocol.others=true"),
        ("calibration", {}, {"ordered": False}, "unknown which came first"),
        ("cross_session", {}, {"session": np.full(240, "1")}, "has one session"),
        ("cross_run", {}, {"session": np.full(240, "1")}, r"has one run.* with \{run\}"),
        ("splitter", {}, {"labels": 1 * TRIALS.is_test}, "sorted by class"),
        ("multi_source", {}, {"labels": TRIALS.labels * ~TRIALS.is_test}, "right_hand in its test"),
    ],
)
def test_data_that_cannot_be_split(name, settings, changes, message):
    with pytest.raises(MibenchError, match=message):
        splits_of(name, replace(TRIALS, **changes), **settings)


def test_subject_independent_groups_the_others_as_min2nets_authors_did():
    from sklearn.model_selection import StratifiedKFold

    trials = noise_trials(14, 4)
    others = np.array([subject for subject in trials.subjects if subject != "2"])
    theirs = StratifiedKFold(5, shuffle=True, random_state=42).split(others, np.zeros(13))
    for split, (_, validation) in zip(
        splits_of("subject_independent", trials), theirs, strict=True
    ):
        assert set(trials.subject[split.validation]) == set(others[validation])


@pytest.mark.parametrize("seed", range(20))
def test_stratified_folds_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    n_folds, n_classes = rng.integers(2, 8), rng.integers(1, 5)
    labels = rng.permutation(np.repeat(range(n_classes), rng.integers(n_folds, 40, n_classes)))
    folds = stratified_folds(labels, n_folds, seed)
    theirs = StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(labels, labels)
    for fold, (_, rows) in enumerate(theirs):
        assert np.flatnonzero(folds == fold).tolist() == rows.tolist()


@pytest.mark.parametrize("shuffle", [False, True])
def test_kfold_scores_each_rejected_trial_once_and_splits_the_others_evenly(shuffle):
    trials = replace(TRIALS, rejected=TRIALS.trial % 4 == 0)
    splits = splits_of("kfold", trials, shuffle=shuffle)
    assert sorted(np.concatenate([split.test for split in splits])) == own()
    for split in splits:
        assert np.sum(~trials.rejected[split.test]) == 3
        assert not trials.rejected[np.r_[split.train, split.validation]].any()


def test_holdout_scores_the_rejected_trials_among_its_test_trials():
    trials = replace(TRIALS, rejected=np.isin(TRIALS.trial, [3, 33, 38]))
    (split,) = splits_of("holdout", trials, test_size=4, validation_size=4)
    assert TRIALS.trial[split.test].tolist() == [30, 31, 32, 33, 34]


@pytest.mark.parametrize("name", PROTOCOLS)
def test_rejecting_every_trial_is_refused_by_name(name):
    with pytest.raises(MibenchError, match=r"preprocess\.reject"):
        splits_of(name, replace(TRIALS, rejected=np.ones(240, dtype=bool)))
