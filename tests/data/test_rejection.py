"""A rejected trial is as good as deleted, and one electrode pop leaves the alignment alone."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from studies import only_run

import mibench
from mibench.config import load_config
from mibench.data.align import align
from mibench.data.cache import unprepared
from mibench.data.source import make_source
from mibench.decoder import Decoder
from mibench.runs.store import StoredRun
from mibench.runs.study import load_config_trials, load_study
from mibench.settings import Preprocess

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

POPS = [0, 5, 6]  # in each subject's first session
EUCLIDEAN = "preprocess.align=euclidean"
ONLINE = "preprocess.align_online=true"
NETWORK = "model=eegnet trainer.max_epochs=1 finetune.max_epochs=1"


def session(seed):
    """Microvolts (24, 3, 100) in which each class is louder on a channel of its own."""
    rng = np.random.default_rng(seed)
    labels = np.concatenate([rng.permutation(2) for _ in range(12)])
    signals = rng.normal(0, 10, (24, 3, 100))
    signals[np.arange(24), 2 * labels] *= 1.5
    return signals, labels


def popped(signals, rows, microvolts=1000):
    signals = signals.copy()
    signals[rows, 0, 40:60] += microvolts * np.sin(2 * np.pi * np.arange(20) / 5)  # at 20 Hz
    return signals


def write(folder, delete=False, microvolts=1000, seed=0):
    folder.mkdir()
    for subject in range(1, 5):
        for number in (1, 2):
            signals, labels = session([seed, subject, number])
            if number == 1:
                signals = popped(signals, POPS, microvolts)
                if delete:
                    signals, labels = (np.delete(each, POPS, 0) for each in (signals, labels))
            np.savez(folder / f"s{subject}_{number}.npz", X=signals, y=labels)
    return folder


def settings(folder, line=""):
    words = f"""dataset=files dataset.path={folder} dataset.pattern=s{{subject}}_{{session}}.npz
        dataset.sfreq=100 dataset.ch_names=[C3,Cz,C4] model=csp tracking.enabled=false
        output_dir={folder}-out {line}""".split()
    return list({word.partition("=")[0]: word for word in words}.values())


def run_on(folder, line):
    scores = mibench.run(*settings(folder, line))
    return StoredRun(next(p for p in Path(scores["folder"][0]).parents if p.parent.name == "runs"))


def decoders(folder):
    found = sorted(only_run(f"{folder}-out").rglob("decoder"))
    assert found
    return [Decoder.load(each) for each in found]


@pytest.mark.parametrize(
    "line",
    [
        "protocol=subject_dependent",
        "protocol=kfold protocol.n_folds=3",
        "protocol=holdout protocol.test_size=0.4 protocol.shuffle=true",
        "protocol=calibration protocol.n_trials=10",
        "protocol=loso fit_all=true",
        f"protocol=cross_session {EUCLIDEAN} {ONLINE}",
        "protocol=splitter protocol.cv={_target_:sklearn.model_selection.StratifiedShuffleSplit}",
        "protocol=multi_source preprocess.align=riemann fit_all=true",
        f"protocol=subject_independent protocol.n_folds=3 {EUCLIDEAN}",
        f"protocol=transfer {NETWORK} {EUCLIDEAN} PRETRAIN",
    ],
)
def test_rejecting_a_trial_is_like_deleting_it(tmp_path, line):
    results = []
    for delete in (False, True):
        # These pops are too small to count as artefacts, so only rejection can remove them.
        folder = write(tmp_path / f"data{delete}", delete, microvolts=85)
        other = write(tmp_path / f"other{delete}", delete, microvolts=85, seed=1)
        pretrain = (
            f"protocol.pretrain=[{{dataset:files,path:{other},sfreq:100,ch_names:[C3,Cz,C4],"
            "pattern:'s{subject}_{session}.npz'}]"
        )
        words = f"{line} preprocess.reject=110 test_subjects=[3]".replace("PRETRAIN", pretrain)
        table = run_on(folder, words).predictions
        if not delete:
            table = table[~table["trial"].isin(POPS)]
        results.append((table.filter(like="p_").to_numpy(), decoders(folder)))
    (ours, our_decoders), (theirs, their_decoders) = results
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    probe = session(9)[0].astype(np.float32)
    for one, other in zip(our_decoders, their_decoders, strict=True):
        np.testing.assert_array_equal(one.score_online(probe), other.score_online(probe))


def test_only_aligned_trials_are_prepared_again_for_another_threshold(tmp_path):
    folder = write(tmp_path / "data")

    def lacking(line):
        load_config_trials(load_config(settings(folder, line)))
        config = load_config(settings(folder, f"{line} preprocess.reject=110"))
        return unprepared(
            make_source(config.dataset), config.preprocess, config.output_dir / "cache"
        )

    assert (lacking(""), lacking(EUCLIDEAN)) == ([], list("1234"))


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("kind", ["euclidean", "riemann"])
def test_a_pop_does_not_whiten_the_other_trials(kind, online):
    steps, signals = Preprocess(align=kind, align_online=online), popped(session(0)[0], [7])
    aligned = align(signals, steps)
    expected = align(np.delete(signals, 7, 0), steps)
    np.testing.assert_allclose(np.delete(aligned, 7, 0), expected, atol=1e-5)
    if online:
        for count in (5, 8, 12):
            np.testing.assert_array_equal(align(signals[:count], steps), aligned[:count])


def test_online_alignment_recovers_from_a_pop_in_the_first_trial():
    steps, signals = Preprocess(align="euclidean", align_online=True), popped(session(0)[0], [0])
    np.testing.assert_allclose(align(signals, steps)[2:], align(signals[1:], steps)[1:], atol=1e-5)


def test_pops_are_noted_and_reach_no_reference_of_a_decoder(tmp_path):
    folder = write(tmp_path / "data")
    run = run_on(folder, f"{EUCLIDEAN} protocol=loso test_subjects=[1]")
    assert any(note.startswith("12 of 192 trials (subject 1, 2, 3, 4)") for note in run.notes)
    (decoder,) = decoders(folder)
    powers = decoder.reference.covariance.diagonal()
    assert powers[0] == pytest.approx(powers[2], rel=0.2)
    signals, earlier = session(8)[0], session(9)[0]
    for online in (False, True):
        ours, expected = (
            decoder.predict_proba(signals, sfreq=100, reference=each, online=online)
            for each in (popped(earlier, [3]), np.delete(earlier, 3, 0))
        )
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_a_pop_in_a_real_test_session_costs_little(real_data, tmp_path):
    scores = []
    for microvolts in (0, 1000):
        (folder := tmp_path / f"data{microvolts}").mkdir()
        for name in ("B0403T.mat", "B0404E.mat"):
            content = loadmat(real_data / "bci_iv_2b_epochs" / name)
            if "E" in name:
                content["data"][500:525, 0, 10] += microvolts
            savemat(folder / name, {key: content[key] for key in ("data", "label")})
        line = f"dataset.pattern=B{{subject:2}}{{session}}.mat dataset.sfreq=250 {EUCLIDEAN}"
        scores.append(run_on(folder, f"{line} folds=[0]").scores["accuracy"].mean())
    assert scores[0] > 0.9
    assert scores[1] == pytest.approx(scores[0], abs=0.02)


def test_overlapping_epochs_are_lost_only_where_the_test_part_is_scored(tmp_path):
    (folder := tmp_path / "data").mkdir()
    for subject in range(1, 4):
        signal = np.random.default_rng(subject).normal(0, 10, (3, 1700))
        crops = np.stack([signal[:, start : start + 100] for start in 40 * np.arange(40)])
        np.savez(folder / f"s{subject}_1.npz", X=crops, y=np.arange(40) % 2)
    assert len(run_on(folder, "protocol=loso").predictions) == 120
    run = run_on(folder, "folds=[0]")
    assert any("share samples with the test part are not trained on (6)" in n for n in run.notes)
    split = load_study(load_config(settings(folder))).splits["1", 0]
    assert sorted([*split.train, *split.validation]) == list(range(30))


def test_four_calibration_trials_are_enough_without_validation(tmp_path):
    folder = write(tmp_path / "data", microvolts=0)
    line = "protocol=calibration protocol.n_trials=4 protocol.others=false"
    scores = run_on(folder, line).scores
    assert (set(scores["n_train"]), set(scores["n_validation"])) == ({4}, {0})
    for more, remedy in (("validation=always", "validation=if_needed"), (NETWORK, "Add trials")):
        with pytest.raises(mibench.MibenchError, match=f"0 to validate on.*{remedy}"):
            run_on(folder, f"{line} {more}")


def test_trials_name_their_files_wherever_the_folder_is(tmp_path):
    folder = write(tmp_path / "data")
    before = load_config_trials(load_config(settings(folder)))
    after = load_config_trials(load_config(settings(folder.rename(tmp_path / "moved"))))
    assert list(before.files["2"]) == ["s2_1.npz", "s2_2.npz"]
    assert (after.files, after.edges) == (before.files, "extend")
