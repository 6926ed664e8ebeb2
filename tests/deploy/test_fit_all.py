"""A decoder on all trials, without any fold."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from studies import only_run, tiny

import mibench


@pytest.mark.filterwarnings("ignore:trainer.max_epochs")
@pytest.mark.parametrize(("protocol", "owner"), [("subject_dependent", "2"), ("loso", "all")])
def test_it_needs_no_fold_and_its_path_is_printed(command, tmp_path, protocol, owner):
    study = ["model=csp", f"protocol={protocol}", "test_subjects=[2]"]
    status, out, _ = command(*tiny(tmp_path / "a", *study, "fit_all=only"))
    run = only_run(tmp_path / "a")
    assert status == 0 and "1 decoder for later use: 1 to train" in out
    assert out.split()[-1] == str(run / "decoders" / owner)
    assert not list(run.glob("folds/*"))

    (folder,) = mibench.run(*tiny(tmp_path / "a", *study, "fit_all=only"))["folder"]
    beside_folds = command(*tiny(tmp_path / "b", *study, "fit_all=true", "folds=[0]"))[1]
    found, expected = map(mibench.load_decoder, (folder, beside_folds.split()[-1]))
    trials = np.random.default_rng(0).normal(size=(4, found.shape.n_chans, found.shape.n_times))
    assert np.array_equal(found.score_trials(trials), expected.score_trials(trials))


@pytest.mark.filterwarnings("ignore:trainer.max_epochs")
@pytest.mark.parametrize("validation", ["always", "if_needed"])
def test_the_printed_counts_are_those_of_the_stored_split(command, tmp_path, validation):
    study = "model=csp", "test_subjects=[2]", "fit_all=only", f"validation={validation}"
    out = command(*tiny(tmp_path, *study))[1]
    split = json.loads((Path(out.split()[-1]) / "split.json").read_text())
    n_train, n_validation = (
        sum(
            int(b or a) - int(a) + 1
            for a, b in re.findall(r"(\d+)-?(\d*)", split[name].get("2", ""))
        )
        for name in ("train", "validation")
    )
    assert f"{n_train} training and {n_validation} validation trials" in out
    assert ("Add validation=if_needed" in out) == bool(n_validation) == (validation == "always")
    assert "test part" not in out


@pytest.mark.parametrize("more", [["folds=[0]"], ["-m", "seed=1,2"], ["explain"], ["audit"]])
def test_what_needs_folds_is_refused(command, tmp_path, more):
    status, _, err = command(*more, *tiny(tmp_path, "model=csp", "fit_all=only"))
    assert status == 1 and "fit_all=only" in err


@pytest.mark.filterwarnings("ignore:trainer.max_epochs")
def test_saving_replaces_a_decoder_but_no_other_file(tmp_path):
    folders = mibench.run(*tiny(tmp_path, "model=csp", "fit_all=only"))["folder"]
    first, second = map(mibench.load_decoder, folders[:2])
    first.save(tmp_path / "kept")
    second.save(tmp_path / "kept")
    assert (
        mibench.load_decoder(tmp_path / "kept").provenance == second.provenance != first.provenance
    )
    (tmp_path / "kept/notes.txt").write_text("mine")
    with pytest.raises(mibench.MibenchError, match=r"holds notes\.txt"):
        first.save(tmp_path / "kept")
