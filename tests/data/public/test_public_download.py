"""Downloading the public sets. Every address here is that of a server on localhost."""

import hashlib
import json
import logging
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import requests
import standins
import yaml
from data_server import PAGE, DataServer, write_certificate
from studies import ROOT

from mibench.config import load_config
from mibench.data.public import _outages, confine, download
from mibench.data.source import make_source
from mibench.errors import MibenchError
from mibench.report.results import local_trials

CONF = ROOT / "conf/dataset"
OPENBMI = f"MNE-lee2019-mi-data/{standins.GIGADB}/100542"
FILE = "A01S.mat"  # of dataset=p300, which has one file a subject
CONTENT = np.random.default_rng(0).bytes(2**16)


def settings(name):
    return yaml.safe_load((CONF / f"{name}.yaml").read_bytes())["dataset"]


def files_under(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@contextmanager
def serving(certificate):
    with DataServer(certificate) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.resume.set()
        server.shutdown()


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    certificate = write_certificate(tmp_path_factory.mktemp("tls") / "localhost.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    monkeypatch.delenv("MOABB_DOWNLOAD_PROVIDER", raising=False)
    monkeypatch.setattr(download, "PAUSES", (0, 0, 0))
    with serving(certificate) as server:
        yield server


@pytest.fixture
def source(server, tmp_path):
    """A set whose hosts are all the local server."""

    def source(set_name, **changes):
        local = {"mirror": server.url, "url": f"{server.url}/authors"}
        if set_name == "bci_iii_iva":
            local["labels_url"] = f"{server.url}/authors/labels"
        return make_source(settings(set_name) | local | changes, tmp_path / "data")

    return source


@pytest.fixture
def p300(server, source):
    """Makes a source of ten subjects, whose files are noise."""
    server.files = {f"A{number:02d}S.mat": CONTENT for number in range(1, 11)}
    server.mirrored = set(server.files)
    return lambda **changes: source("p300", **changes)


def openbmi_file(subject, day):
    return f"session{day}/s{subject}/sess{day:02d}_subj{subject:02d}_EEG_MI.mat"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_headline_command_survives_a_bad_server(server, command, tmp_path):
    standins.write_openbmi(tmp_path / "intact", [1, 2, 3], n_trials=10, ch_names=standins.STRIP)
    server.offer(tmp_path / "intact" / OPENBMI)
    dropped, corrupted, unresumed = openbmi_file(1, 1), openbmi_file(2, 2), openbmi_file(3, 1)
    server.faults = {
        ("mirror", dropped): ["drop", 503, "drop"],
        ("mirror", corrupted): ["corrupt"],
        ("mirror", unresumed): ["drop", "whole"],
    }
    study = ["model=min2net", "dataset=openbmi", "subjects=[1,2,3]", "tracking.enabled=false"]
    study += [f"+dataset.mirror={server.url}", f"dataset.url={server.url}/authors"]
    study += ["folds=[0]", "trainer.max_epochs=1"]
    where = [f"data_dir={tmp_path}/data", f"output_dir={tmp_path}/out", "dataset.keep_files=false"]
    status, output, errors = command(*study, *where)
    assert status == 0, errors
    assert "sess02_subj02_EEG_MI.mat does not match its checksum" in output
    size = len(server.files[dropped])
    assert server.starts(dropped) == [0, size // 2, size // 2, size * 3 // 4]
    assert (server.starts(corrupted), server.starts(unresumed)) == ([0, 0], [0, size // 2])
    assert not files_under(tmp_path / "data")

    # With the files gone, the command resumes and a report has its trials.
    n_requests = len(server.requests), server.n_listings
    assert "3 done, 0 to train" in command(*study, *where)[1]
    trials = local_trials(load_config([*study, *where]))
    assert (len(server.requests), server.n_listings) == n_requests
    elsewhere = [f"data_dir={tmp_path}/intact", f"output_dir={tmp_path}/other"]
    intact = local_trials(load_config([*study, *elsewhere]))
    for field in ("signals", "labels", "subject", "is_test"):
        np.testing.assert_array_equal(getattr(trials, field), getattr(intact, field))
    assert trials.signals.shape == (120, 20, 400)
    times = np.arange(400) / 100
    for signals, label, is_test in zip(trials.signals, trials.labels, trials.is_test, strict=True):
        planted = standins.planted(trials.classes[label], is_test, trials.ch_names, times)
        assert np.abs(signals - planted)[:, 50:-50].max() < 4  # µV, of 20 or 30


@pytest.mark.parametrize("host", ["mirror", "authors"])
@pytest.mark.parametrize(
    ("faults", "sixteenths"),
    [
        (["drop"] * 4, [0, 8, 12, 14, 15]),  # more failures than retries, but each gains ground
        (["drop", "whole drop", "whole"], [0, 8, 8]),
        (["drop", "page", 429], [0, 8, 8, 8]),
        (["drop", "shifted"], [0, 8, 0]),
        (["drop", 416], [0, 8, 0]),
    ],
)
def test_a_transfer_resumes_where_it_can(host, faults, sixteenths, p300, server, tmp_path):
    if host == "authors":
        server.mirrored = set()
    server.faults[host, FILE] = list(faults)
    p300().fetch(["1"])
    assert files_under(tmp_path) == {FILE: CONTENT}
    assert server.starts(FILE, host) == [n * len(CONTENT) // 16 for n in sixteenths]


def test_a_failure_names_its_file_and_the_next_command_resumes(source, server, tmp_path):
    server.files = {"A01T.mat": CONTENT, "A01E.mat": CONTENT}
    server.faults["authors", "A01E.mat"] = ["drop", 500, 500, 500]
    with pytest.raises(MibenchError, match=r"A01E.mat: localhost failed 4 times.*500.*Run again"):
        source("bci_iv_2a").fetch(["1"])
    assert source("bci_iv_2a").missing("1")
    server.requests.clear()
    source("bci_iv_2a").fetch(["1"])
    assert server.requests == [("authors", "A01E.mat", len(CONTENT) // 2)]
    assert files_under(tmp_path) == server.files


@pytest.mark.parametrize("faults", [["corrupt"] * 3, [403]])
def test_the_authors_stand_in_for_the_mirror_under_its_checksum(
    faults, p300, server, tmp_path, caplog
):
    server.faults = {("mirror", FILE): list(faults), ("authors", FILE): ["corrupt"]}
    p300().fetch(["1"])
    assert files_under(tmp_path) == {FILE: CONTENT}
    assert "Trying localhost" in caplog.text


@pytest.fixture
def authors(p300, server, monkeypatch):
    """A host apart from the mirror. Files come one at a time, so that their order is known."""
    monkeypatch.setattr(download, "N_AT_ONCE", 1)
    with serving(os.environ["SSL_CERT_FILE"]) as authors:
        authors.files = server.files
        yield authors


@pytest.fixture
def clock(monkeypatch):
    """Pauses take no time, but move `now`. It starts at midnight on 1 January 1970."""
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, time=lambda: clock.now)
    monkeypatch.setattr(_outages, "time", clock)
    monkeypatch.setattr(
        download.Downloader, "_pause", lambda _, seconds: setattr(clock, "now", clock.now + seconds)
    )
    return clock


def subjects_asked(server):
    return [int(name[1:3]) for _, name, _ in server.requests]


def test_only_the_first_file_waits_for_a_failed_mirror(p300, server, authors, tmp_path, caplog):
    server.faults = {("mirror", name): [502] * 9 for name in server.files}
    p300(url=f"{authors.url}/authors").fetch(["1", "2", "3"])
    assert (subjects_asked(server), subjects_asked(authors)) == ([1] * 4, [1, 2, 3])
    assert list(files_under(tmp_path).values()) == [CONTENT] * 3
    assert "localhost is not sending data (HTTP 502)" in caplog.text
    assert caplog.text.count("For the remaining files, it is tried last") == 1


def test_a_failed_host_is_remembered_when_moabb_asks_for_each_file(p300, server, authors, tmp_path):
    server.faults = {("mirror", name): [502] * 9 for name in server.files}
    hosts = p300()._hosts("nm000188")
    for name in (FILE, "A02S.mat"):
        download.fetch_file(hosts, True, f"{authors.url}/authors/{name}", tmp_path / name)
    assert (subjects_asked(server), subjects_asked(authors)) == ([1] * 4, [1, 2])


def test_a_failed_mirror_is_used_again_once_it_has_helped(p300, server, authors):
    server.faults["mirror", FILE] = [502] * 4
    authors.faults["authors", "A02S.mat"] = [404]
    p300(url=f"{authors.url}/authors").fetch(["1", "2", "3"])
    assert (subjects_asked(server), subjects_asked(authors)) == ([1] * 4 + [2, 3], [1, 2])


def test_one_absent_file_is_no_failure_of_its_host(p300, server, authors):
    server.faults["mirror", FILE] = [404]
    p300(url=f"{authors.url}/authors").fetch(["1", "2"])
    assert (subjects_asked(server), subjects_asked(authors)) == ([1, 2], [1])


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("90", 90),
        ("Thu, 01 Jan 1970 00:02:00 GMT", 120),
        ("Thu Jan  1 00:02:00 1970", 120),
        ("Wed, 31 Dec 1969 23:00:00 GMT", 0),
        ("soon", 0),
        ("-5", 0),
    ],
)
def test_retry_after_is_honoured(header, seconds, p300, server, clock, caplog):
    server.faults["mirror", FILE], server.retry_after = [429], header
    p300().fetch(["1"])
    assert (clock.now, server.starts(FILE)) == (seconds, [0, 0])
    assert ("localhost is busy" in caplog.text) == bool(seconds)


def test_a_host_that_asks_for_a_long_pause_is_left_alone(p300, server, authors, clock):
    server.faults["mirror", FILE], server.retry_after = [503], "7200"
    authors.faults["authors", "A02S.mat"] = [404]
    with pytest.raises(MibenchError, match=r"A02S.mat.*HTTP 404.*asks for a pause of 120 minutes"):
        p300(url=f"{authors.url}/authors").fetch(["1", "2"])
    assert (subjects_asked(server), subjects_asked(authors), clock.now) == ([1], [1, 2], 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [(PAGE, "error page"), (b"", "is empty"), (None, "HTTP 404")],
    ids=["page", "empty", "absent"],
)
def test_what_is_not_data_is_never_kept(content, message, source, server):
    server.files = {} if content is None else {FILE: content}
    with pytest.raises(MibenchError, match=rf"Cannot download .*{FILE}.*{message}"):
        source("p300").fetch(["1"])
    assert source("p300").missing("1")


@pytest.mark.parametrize("saved", [False, True])
def test_the_users_provider_is_honoured(saved, p300, server, tmp_path, monkeypatch, caplog):
    def choose(provider):
        if saved:
            monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
            (tmp_path / ".mne").mkdir(exist_ok=True)
            content = json.dumps({"MOABB_DOWNLOAD_PROVIDER": provider})
            (tmp_path / ".mne/mne-python.json").write_text(content)
        else:
            monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", provider)

    choose("Upstream")
    p300().fetch(["1"])
    assert (server.requests, server.n_listings) == ([("authors", FILE, 0)], 0)
    assert "No checksum is known for the files from localhost" in caplog.text
    choose("nemar")
    server.faults["mirror", "A02S.mat"] = [404]
    with pytest.raises(MibenchError, match="HTTP 404"):
        p300().fetch(["2"])
    server.mirrored = {FILE}
    with pytest.raises(MibenchError, match=r"mirror has no A02S.mat.*=auto"):
        p300().fetch(["2"])
    server.mirrored = set()
    with pytest.raises(MibenchError, match=r"mirror does not list.*=auto"):
        p300().fetch(["2"])
    assert not server.starts("A02S.mat", "authors")
    choose("mirror")
    with pytest.raises(MibenchError, match="Set it to auto, nemar or upstream"):
        p300().fetch(["2"])


def test_a_certificate_is_verified_unless_the_user_says_otherwise(
    p300, server, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    with pytest.raises(MibenchError, match="Check SSL_CERT_FILE"):
        p300().fetch(["1"])
    monkeypatch.delenv("SSL_CERT_FILE")
    with pytest.raises(MibenchError, match=r"certificate.*SSL_CERT_FILE.*verify_tls=false"):
        p300().fetch(["1"])
    with confine.verified_tls(), pytest.raises(requests.exceptions.SSLError):
        requests.get(f"{server.url}/authors/{FILE}", verify=False)  # as MOABB calls it
    assert not server.requests
    p300(verify_tls=False).fetch(["1"])
    assert "any server can pose" in caplog.text
    assert files_under(tmp_path) == {FILE: CONTENT}


def test_subjects_arrive_while_another_stalls(p300, server):
    server.faults["mirror", FILE] = ["stall"]
    arrivals = p300().arrivals(["1", "2", "3"])
    assert {next(arrivals), next(arrivals)} == {"2", "3"}
    server.resume.set()
    assert list(arrivals) == ["1"]


def test_closing_stops_the_downloads(p300, server):
    server.faults["mirror", FILE] = ["stall"]
    dataset = p300()
    arrivals = dataset.arrivals(dataset.subjects())
    next(arrivals)
    assert server.stalled.wait(30)
    threads = [thread for thread in threading.enumerate() if thread.name == "download"]
    arrivals.close()
    server.resume.set()
    for thread in threads:
        thread.join()
    assert dataset.missing("1")
    assert len(server.requests) <= download.N_AT_ONCE


def test_two_commands_share_one_download(p300, server, tmp_path):
    server.faults["mirror", FILE] = ["stall"]
    with ThreadPoolExecutor() as pool:
        first = pool.submit(p300().fetch, ["1"])
        assert server.stalled.wait(30)
        threading.Timer(0.5, server.resume.set).start()
        p300().fetch(["1"])
        first.result()
    assert (len(server.requests), files_under(tmp_path)) == (1, {FILE: CONTENT})


def test_files_that_are_not_kept_stay_within_their_budget(p300, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "TEMPORARY_BYTES", 2.5 * len(CONTENT))
    dataset, n_held = p300(keep_files=False), []
    for subject in dataset.arrivals(dataset.subjects()):
        for thread in threading.enumerate():
            if thread.name == "download":
                thread.join()
        n_held.append(len(list(tmp_path.rglob("*.mat"))))
        dataset.release(subject)
    assert n_held == [2] * 9 + [1]
    assert not files_under(tmp_path)


def test_only_files_fetched_to_be_prepared_are_deleted(p300, tmp_path):
    p300().fetch(["1"])
    p300(keep_files=False).fetch(["2", "3", "4"])  # and is interrupted
    p300().files("3")[0].write_bytes(b"the user's own")
    p300().release("4")  # a command that keeps its files has used this one
    for subject in "1234":
        p300(keep_files=False).release(subject)
    assert set(files_under(tmp_path)) == {"A01S.mat", "A03S.mat", "A04S.mat"}


def test_too_little_space_is_refused_before_any_download(source, server, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=4 * 10**9))
    for keep_files, message in [
        (True, "64.8 GB.*4.0 GB free.*keep_files=false"),
        (False, "4.8 GB"),
    ]:
        dataset = source("openbmi", keep_files=keep_files)
        with pytest.raises(MibenchError, match=f"needs about {message}"):
            dataset.fetch(dataset.subjects())
    assert not server.requests


def test_a_data_dir_that_cannot_be_made_is_refused(source, tmp_path):
    (tmp_path / "data").touch()
    with pytest.raises(MibenchError, match=r"Cannot create.*data_dir="):
        source("physionet").fetch(["1"])


@pytest.mark.parametrize("on_terminal", [False, True])
def test_progress_tells_bytes_and_time_left(on_terminal, monkeypatch, caplog, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(on_terminal)))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(download, "time", clock)
    caplog.set_level(logging.INFO, "mibench")
    meter = download.Meter("Set", 10e9)
    for second in range(41):
        clock.now = second
        meter.show(10**9 + 10**7 * second)
    meter.hide()
    line = "Set: 1.3 GB of 10.0 GB, 10.0 MB/s, 0:14:30 left"
    assert caplog.messages == ([] if on_terminal else [f"Downloading {line}"])
    assert (line in capsys.readouterr().err) == on_terminal


def test_only_the_missing_runs_are_downloaded(source, server, tmp_path, caplog):
    standins.write_physionet(tmp_path / "server", [1, 2], runs=(4, 8, 12))
    standins.write_physionet(tmp_path / "data", [1], runs=(4, 12))
    physionet = source("physionet")
    server.offer(tmp_path / "server" / physionet.folders[0], mirrored=False)
    for _ in range(2):
        physionet.fetch(["1", "2"])
    asked = sorted(Path(name).stem for _, name, _ in server.requests)
    assert asked == ["S001R08", "S002R04", "S002R08", "S002R12"]
    assert caplog.text.count("about 10.4 MB of PhysionetMI for 2 subject(s)") == 1
    assert len(list(physionet.recordings("2"))) == 3


@pytest.mark.parametrize(
    ("name", "arguments"),
    [(file.stem, {}) for file in sorted(CONF.glob("*.yaml")) if "url" in settings(file.stem)]
    + [("ofner2017", {"arguments": {"executed": True}})],
)
def test_addresses_and_folders_are_moabbs(name, arguments, tmp_path, monkeypatch):
    """Nothing is fetched: MOABB's requests are only noted."""
    asked = set()

    def note(url, target):
        asked.add(url)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch()

    listing = [{"id": n, "name": f"S1_Session_{n}.mat", "supplied_md5": ""} for n in range(1, 8)]
    monkeypatch.setattr("moabb.datasets.download.fs_get_file_list", lambda article: listing)
    monkeypatch.setattr(
        "pooch.retrieve", lambda url, path, fname, **_: note(url, Path(path, fname))
    )
    dataset = make_source(settings(name) | arguments, tmp_path)
    subjects = ["1"] if name == "stieger2021" else ["1", dataset.subjects()[-1]]
    loader = dataset._loader()
    loader.fetch = note
    for subject in subjects:
        assert set(loader.paths(subject, "")) == set(dataset.files(subject))
    names = [name for subject in subjects for name in dataset._required(subject)]
    assert {loader.upstream(dataset.url, name).urls[0] for name in names} == asked
    assert dataset.nemar_id == loader.dataset.nemar_id


@pytest.mark.parametrize("host", ["mirror", "authors"])
def test_an_interrupted_stieger_download_is_not_taken_for_seven_sessions(
    host, source, server, monkeypatch
):
    names = [f"S1_Session_{number}.mat" for number in range(1, 12)]
    md5 = hashlib.md5(CONTENT).hexdigest()
    listing = [{"id": name, "name": name, "supplied_md5": md5} for name in names]
    monkeypatch.setattr("moabb.datasets.download.fs_get_file_list", lambda article: listing)
    server.files = dict.fromkeys([*names, "S2_Session_1.mat"], CONTENT)
    server.mirrored = set(names) if host == "mirror" else set()
    server.faults = {(host, names[7]): [404], (host, names[0]): ["corrupt"]}
    stieger = source("stieger2021", megabytes=1)
    with pytest.raises(MibenchError, match="Cannot download"):
        stieger.fetch(["1"])
    stieger.fetch(["1"])
    assert [path.read_bytes() for path in stieger.files("1")] == [CONTENT] * 11


def test_ivas_true_labels_are_fetched_when_they_are_asked_for(source, server, tmp_path):
    standins.write_iva(tmp_path / "server", [2])
    server.offer(tmp_path / "server" / standins.IVA)
    server.files["labels/true_labels_al.mat"] = server.files.pop("true_labels_al.mat")
    for true_labels, n_trials in [(False, 10), (True, 14)]:
        iva = source("bci_iii_iva", true_labels=true_labels)
        assert iva.missing("2")
        iva.fetch(["2"])
        assert len(next(iva.recordings("2")).labels) == n_trials


@pytest.mark.parametrize("name", ["moabb", "cho2017"])
def test_a_set_without_an_address_is_fetched_as_moabb_asks(
    name, source, server, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("moabb.datasets.gigadb.GIGA_URL", f"{server.url}/authors/")
    standins.write_cho(tmp_path / "server", [1])
    server.offer(next((tmp_path / "server").rglob("mat_data")))
    server.faults["mirror", "s01.mat"] = ["drop", "corrupt"]
    changes = {"folders": ["MNE-gigadb-data/authors"]} if name == "cho2017" else {}
    dataset = source(name, name="Cho2017", url=None, nemar_id=None, **changes)
    assert dataset.missing("1")
    assert not server.n_listings
    dataset.fetch(["1"])
    assert "does not match its checksum" in caplog.text
    assert files_under(tmp_path / "data") == server.files
    assert len(next(dataset.recordings("1")).labels) == 20


def test_nothing_is_downloaded_to_a_folder_that_does_not_exist(server, tmp_path, monkeypatch):
    monkeypatch.setattr("moabb.datasets.gigadb.GIGA_URL", f"{server.url}/authors/")
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("MNE_DATASETS_GIGADB_PATH", str(tmp_path / "unmounted"))
    dataset = make_source(settings("moabb") | {"name": "Cho2017", "mirror": server.url})
    with pytest.raises(MibenchError, match="unmounted"):
        dataset.fetch(["1"])
    assert not server.requests


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("moabb", {"name": "Cho2017", "keep_files": False}, "needs dataset.folders"),
        ("p300", {"mirror": "http://localhost"}, "dataset.mirror=.* is not valid"),
        ("p300", {"url": "localhost"}, "dataset.url=.* is not valid"),
    ],
)
def test_bad_settings_are_refused(name, changes, message, source):
    with pytest.raises(MibenchError, match=message):
        source(name, **changes)
