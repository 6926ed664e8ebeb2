"""Finding, downloading and checking the public sets' files. Every server here is a mock."""

import hashlib
import io
import json
import os
import shutil
from pathlib import Path

import pytest
import requests
import standins
import yaml

from mibench.data.source import make_source
from mibench.errors import MibenchError

CONF = Path(__file__).parents[1] / "conf/dataset"
PAGE = b"\n<!DOCTYPE html><html><body>Service unavailable</body></html>"


def source(name, data_dir):
    return make_source(yaml.safe_load((CONF / f"{name}.yaml").read_bytes())["dataset"], data_dir)


@pytest.fixture
def serve(monkeypatch):
    """Answer each HTTP request with `answer(url)`, and return the list of URLs asked for."""

    def serve(answer):
        asked = []

        def send(session, request, **options):
            asked.append(request.url)
            response = requests.Response()
            response.status_code, response.raw = 200, io.BytesIO(answer(request.url))
            return response

        monkeypatch.setattr(requests.Session, "send", send)
        return asked

    return serve


def no_network(url):
    raise requests.ConnectionError("Name or service not known")


def test_only_the_missing_runs_are_downloaded(tmp_path, serve, caplog, capfd):
    standins.write_physionet(tmp_path / "server", [1, 2], runs=(4, 8, 12))
    standins.write_physionet(tmp_path / "data", [1], runs=(4, 12))
    files = {path.name: path for path in (tmp_path / "server").rglob("*.edf")}
    asked = serve(lambda url: files[Path(url).name].read_bytes())
    physionet = source("physionet", tmp_path / "data")
    for _ in range(2):
        physionet.fetch(["1", "2"])
    assert [Path(url).stem for url in asked] == ["S001R08", "S002R04", "S002R08", "S002R12"]
    assert len(caplog.messages) == 1
    assert "about 10 MB of PhysionetMI for 2 subject(s)" in caplog.text
    assert capfd.readouterr() == ("", "")
    assert len(list(physionet.recordings("2"))) == 3


@pytest.mark.parametrize(
    "name",
    standins.names(
        "openbmi physionet_fists_feet bci_iv_2a bci_iv_2b smr_bci high_gamma bci_iii_iva "
        "ofner2017 p300 cho2017 kaya2018"
    ),
)
def test_moabb_downloads_to_where_the_settings_look(name, tmp_path, serve, monkeypatch):
    monkeypatch.setattr("mibench.data.public.source.check_file", lambda path: None)
    serve(lambda url: b"data")
    dataset = source(name, tmp_path / "new")
    subjects = dataset.subjects()[:7] + dataset.subjects()[-1:]
    dataset.fetch(subjects)
    expected = {path for subject in subjects for path in dataset.files(subject)}
    assert set(filter(Path.is_file, tmp_path.rglob("*"))) == expected


def test_an_interrupted_stieger_download_is_not_taken_for_seven_sessions(
    tmp_path, serve, monkeypatch
):
    md5 = hashlib.md5(b"data").hexdigest()
    listing = [{"id": n, "name": f"S1_Session_{n}.mat", "supplied_md5": md5} for n in range(1, 12)]
    stieger = source("stieger2021", tmp_path)
    monkeypatch.setattr("moabb.datasets.download.fs_get_file_list", lambda article: listing)
    asked = serve(lambda url: b"data" if len(asked) <= 7 else no_network(url))
    with pytest.raises(MibenchError, match="Cannot download"):
        stieger.fetch(["1"])
    serve(lambda url: b"data")
    stieger.fetch(["1"])
    assert len(stieger.files("1")) == 11


def test_no_network_names_the_size_the_file_and_the_remedy(tmp_path, serve, caplog):
    serve(no_network)
    with pytest.raises(MibenchError, match=r"sess01_subj01_EEG_MI.mat is missing.*data_dir="):
        source("openbmi", tmp_path).fetch(["1", "2"])
    assert "about 2.4 GB" in caplog.text


def test_a_downloaded_error_page_is_refused(tmp_path, serve):
    serve(lambda url: PAGE)
    with pytest.raises(MibenchError, match=r"A01T.mat is a server's error page.*Delete it"):
        source("bci_iv_2a", tmp_path).fetch(["1"])


def test_a_data_dir_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(MibenchError, match=r"Cannot create.*data_dir="):
        source("physionet", tmp_path / "file" / "data").fetch(["1"])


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


def test_high_gamma_is_found_where_earlier_releases_put_it(tmp_path):
    standins.write_high_gamma(tmp_path, [1])
    for folder in list(tmp_path.rglob("master/data/*")):
        shutil.move(folder, tmp_path / "MNE-schirrmeister2017-data")
    assert len(list(source("high_gamma", tmp_path).recordings("1"))) == 2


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
    saved, environment, data_dir, expected, tmp_path, monkeypatch, serve
):
    serve(no_network)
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
