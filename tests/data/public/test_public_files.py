"""Finding, checking and reading the public sets' files where they already lie."""

import json
import os
import shutil
import socket
import tracemalloc
from functools import partial
from operator import attrgetter

import numpy as np
import pytest
import standins
import yaml
from studies import ROOT

from mibench.data.public import confine
from mibench.data.public.loader import HighGammaLoader, MoabbLoader, PhysioNetLoader, make_loader
from mibench.data.source import make_source
from mibench.errors import MibenchError

CONF = ROOT / "conf/dataset"
PAGE = b"\n<!DOCTYPE html><html><body>Service unavailable</body></html>"


def source(set_name, data_dir, **settings):
    dataset = yaml.safe_load((CONF / f"{set_name}.yaml").read_bytes())["dataset"]
    return make_source(dataset | settings, data_dir)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-300], "truncated"),
        (lambda content: content[:60], "truncated|damaged"),
        (lambda content: b"", "is empty"),
        (lambda content: PAGE, "error page"),
    ],
    ids=["short", "stub", "empty", "page"],
)
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("physionet", standins.write_physionet),
        ("bci_iv_2b", standins.write_2b),
        ("bci_iii_iva", standins.write_iva),
        ("ofner2017", standins.write_ofner),
    ],
)
def test_a_broken_file_is_named(name, write, damage, message, tmp_path):
    write(tmp_path, [1])
    dataset = source(name, tmp_path)
    file = dataset.files("1")[0]
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(MibenchError, match=rf"{file.name}.*({message}).*Delete it"):
        list(dataset.recordings("1"))


def test_a_file_of_other_content_is_refused(tmp_path):
    standins.write_2b(tmp_path, [1])
    dataset = source("bci_iv_2b", tmp_path)
    standins.save(dataset.files("1")[1], other=1)
    with pytest.raises(MibenchError, match=r"cannot read subject 1.*004-2014 is damaged, delete"):
        list(dataset.recordings("1"))


@pytest.mark.parametrize(
    ("name", "write", "place", "keeps_subfolders"),
    [
        ("high_gamma", standins.write_high_gamma, "MNE-schirrmeister2017-data", True),
        ("bci_iv_2b", standins.write_2b, "MNE-bnci-data/database/data-sets/004-2014", True),
        ("openbmi", standins.write_openbmi, "NEMAR/nm000338/sourcedata", True),
        ("kaya2018", standins.write_kaya, "NEMAR/nm000137/sourcedata", True),
        ("stieger2021", standins.write_stieger, "NEMAR/nm000339/sourcedata", True),
        ("openbmi", standins.write_openbmi, None, False),
        ("physionet", standins.write_physionet, None, False),
        ("bci_iii_iva", standins.write_iva, None, False),
    ],
)
def test_files_are_read_where_they_lie(name, write, place, keeps_subfolders, tmp_path):
    """`place` is under data_dir. None is a plain folder elsewhere, and no data_dir exists."""
    write(tmp_path / "usual", [1])
    usual = source(name, tmp_path / "usual")
    folder = tmp_path / "data" / place if place else tmp_path / "my files"
    for file in usual.files("1"):
        within = file.relative_to(tmp_path / "usual" / usual.folders[0])
        target = folder / (within if keeps_subfolders else file.name)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target)
    moved = source(name, tmp_path / "data", **({} if place else {"folders": [str(folder)]}))
    before = set(tmp_path.rglob("*"))
    assert not moved.missing("1")
    for ours, theirs in zip(moved.recordings("1"), usual.recordings("1"), strict=True):
        np.testing.assert_array_equal(ours.signals, theirs.signals)
        assert ours.labels == theirs.labels
    assert set(tmp_path.rglob("*")) == before


def test_a_name_that_needs_its_subfolder_is_not_guessed(tmp_path):
    (tmp_path / "1.edf").touch()
    assert source("high_gamma", tmp_path, folders=[str(tmp_path)]).missing("1")


def test_any_moabb_class_finds_what_moabb_fetched_from_the_mirror(tmp_path):
    standins.write_2b(tmp_path, [1])
    shutil.copytree(tmp_path / standins.BNCI / "004-2014", tmp_path / "NEMAR/nm000135/sourcedata")
    shutil.rmtree(tmp_path / "MNE-bnci-data")
    dataset = source("moabb", tmp_path, name="BNCI2014_004")
    assert (dataset.missing("1"), dataset.missing("2")) == (False, True)
    assert len(list(dataset.recordings("1"))) == 5


def test_reading_refuses_to_download(tmp_path):
    standins.write_2b(tmp_path, [1])
    next(tmp_path.rglob("B01E.mat")).unlink()
    dataset = source("bci_iv_2b", tmp_path, patterns=["B{subject:02d}T.mat"])
    with pytest.raises(MibenchError, match=r"needs B01E.mat, and reading never uses the network"):
        list(dataset.recordings("1"))
    with confine.offline(), pytest.raises(confine.NetworkWanted):
        socket.getaddrinfo("localhost", None)


@pytest.mark.parametrize(
    ("name", "write", "arguments", "dtype"),
    [
        ("Lee2019_MI", standins.write_openbmi, {"test_run": True}, float),
        ("Lee2019_MI", partial(standins.write_openbmi, dtype=float), {"sessions": [2]}, float),
        ("Lee2019_MI", partial(standins.write_openbmi, dtype=np.int16), {}, float),
        ("Schirrmeister2017", standins.write_high_gamma, {}, np.float32),
        (
            "Schirrmeister2017",
            standins.write_high_gamma,
            {"return_all_modalities": True},
            np.float32,
        ),
    ],
)
def test_the_large_sets_have_exactly_moabbs_values(
    name, write, arguments, dtype, tmp_path, monkeypatch
):
    monkeypatch.setattr(HighGammaLoader, "BLOCK", 1001)
    write(tmp_path, [1])
    lean, plain = (
        {key: loader.convert(raw, "", None, 0.3) for key, raw in loader.read("1", "").items()}
        for loader in (
            make_loader(name, arguments, tmp_path),
            MoabbLoader(name, arguments, tmp_path),
        )
    )
    assert list(lean) == list(plain)
    for key, theirs in plain.items():
        expected = vars(theirs) | {"signals": theirs.signals.astype(dtype)}
        np.testing.assert_equal(vars(lean[key]), expected)


@pytest.mark.parametrize("is_real", [False, True])
def test_physionet_has_exactly_moabbs_values(is_real, tmp_path, request):
    numbers = [4, 8, 12] if is_real else [4, 8, 12, 6, 10, 14]  # in MOABB's order
    if is_real:
        tmp_path = request.getfixturevalue("real_data") / "mne_data"
    else:
        standins.write_physionet(tmp_path, [1])
    lean, plain = (each("PhysionetMI", {}, tmp_path) for each in (PhysioNetLoader, MoabbLoader))
    lean.numbers, plain.dataset.feet_runs = numbers, numbers[3:]
    plain.dataset.data_path = lean.dataset.data_path
    assert vars(lean.facts) == {name: getattr(plain.dataset, name) for name in vars(lean.facts)}
    for ours, theirs in zip(*(each.read("1", "").values() for each in (lean, plain)), strict=True):
        np.testing.assert_equal(vars(lean.convert(ours, "", 0)), vars(plain.convert(theirs, "", 0)))


def test_openbmi_is_held_one_phase_at_a_time(tmp_path):
    standins.write_openbmi(tmp_path, [1], n_trials=40, dtype=float)
    dataset = source("openbmi", tmp_path)
    phase_size = next(dataset.recordings("1")).signals.nbytes  # this also does the imports
    tracemalloc.start()
    try:
        assert list(map(attrgetter("run"), dataset.recordings("1"))) == ["1train", "4test"] * 2
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * phase_size


@pytest.mark.parametrize(
    ("saved", "environment", "data_dir", "expected"),
    [
        ({}, {}, None, "mne_data"),
        ({"MNE_DATA": "a"}, {}, None, "a"),
        ({"MNE_DATA": "a"}, {"MNE_DATA": "b"}, None, "b"),
        ({"MNE_DATASETS_BNCI_PATH": "a"}, {"MNE_DATA": "b"}, None, "a"),
        ({"MNE_DATASETS_BNCI_PATH": "a"}, {"MNE_DATASETS_BNCI_PATH": "b"}, "c", "c"),
    ],
)
def test_data_dir_outranks_the_settings_of_mne(
    saved, environment, data_dir, expected, tmp_path, monkeypatch
):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    for key in ("MNE_DATA", "MNE_DATASETS_BNCI_PATH"):
        monkeypatch.delenv(key, raising=False)
    for key, folder in environment.items():
        monkeypatch.setenv(key, str(tmp_path / folder))
    (tmp_path / ".mne").mkdir()
    settings = {key: str(tmp_path / folder) for key, folder in saved.items()}
    (tmp_path / ".mne/mne-python.json").write_text(json.dumps(settings))
    standins.write_p300(tmp_path / expected, [1])
    before = dict(os.environ)
    assert len(list(source("p300", data_dir and tmp_path / data_dir).recordings("1"))) == 3
    assert os.environ == before
