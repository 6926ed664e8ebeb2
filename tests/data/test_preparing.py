"""Subjects that are prepared in parallel, within the memory at hand."""

import logging
import os
import signal
import time
import warnings
from pathlib import Path

import pytest

from mibench.data import workers
from mibench.data.cache import load_trials
from mibench.data.simulated import Simulated
from mibench.data.workers import available_bytes
from mibench.errors import MibenchError
from mibench.settings import Preprocess

STEPS = Preprocess(tmax=1, band=None, sfreq=128)  # spares the workers the import of filters


class Watched(Simulated):
    """Leaves a file for each reading, with its process and its span of time."""

    incidental = Simulated.incidental | {"traces", "parent"}

    traces: Path
    n_subjects: int = 5
    n_trials: int = 10
    fault: str = ""
    parent: int

    def files(self, subject):
        return list(self.traces.parent.glob(f"{subject}.bin"))

    def arrivals(self, subjects):
        for subject in subjects:
            if (self.fault, subject) == ("download", "4"):
                raise MibenchError("No network.")
            yield subject

    def recordings(self, subject):
        started = time.time()
        if subject == "3":
            warnings.warn("odd header", RuntimeWarning, stacklevel=1)
            logging.getLogger("mibench.watched").warning("odd marker")
            if self.fault == "kill" and os.getpid() != self.parent:
                os.kill(os.getpid(), signal.SIGTERM)
        if self.fault == "file" and subject in "34":
            raise MibenchError(f"Subject {subject} is damaged.")
        yield from super().recordings(subject)
        self.traces.mkdir(exist_ok=True)
        (self.traces / subject).write_text(f"{os.getpid()} {started} {time.time()}")


@pytest.fixture
def eager(monkeypatch):
    """Two cores and room for three subjects, and workers start after the first subject."""
    monkeypatch.setattr(workers, "_pays", lambda *_: True)
    monkeypatch.setattr(workers, "cpu_count", lambda: 2)
    monkeypatch.setattr(workers, "peak_bytes", lambda: 1000)
    monkeypatch.setattr(workers, "available_bytes", lambda: 4000)


def load(folder, n_jobs, **settings):
    source = Watched(traces=folder / "traces", parent=os.getpid(), **settings)
    folder.mkdir(exist_ok=True)
    return load_trials(source, STEPS, folder / "cache", n_jobs=n_jobs)


def traces(folder):
    files = sorted((folder / "traces").iterdir())
    return {file.name: tuple(map(float, file.read_text("utf-8").split())) for file in files}


def test_workers_leave_the_same_cache_and_messages(eager, tmp_path, caplog):
    found = []
    for n_jobs in (1, 2):
        folder = tmp_path / str(n_jobs)
        caplog.clear()
        with caplog.at_level("INFO"), pytest.warns(RuntimeWarning, match="odd header") as caught:
            trials = load(folder, n_jobs)
        files = folder.glob("cache/trials/*/*/*.*")
        contents = {file.relative_to(folder): file.read_bytes() for file in files}
        contents = {name: each for name, each in contents.items() if name.name != "sums.json"}
        found.append([trials.identity, contents, sorted(caplog.messages), len(caught)])
    assert found[0] == found[1] and len(found[0][1]) == 15 and "odd marker" in found[0][2]
    here = [name for name, trace in traces(tmp_path / "2").items() if trace[0] == os.getpid()]
    assert here == ["1"]


@pytest.mark.filterwarnings("ignore:odd header")
@pytest.mark.parametrize(
    ("fault", "message", "kept"), [("file", "Subject 3 is", "12"), ("download", "network", "123")]
)
def test_the_first_error_is_told_and_earlier_subjects_are_kept(
    eager, tmp_path, fault, message, kept
):
    with pytest.raises(MibenchError, match=message):
        load(tmp_path, 2, fault=fault)
    assert "".join(traces(tmp_path)) == kept
    assert len(list(tmp_path.glob("cache/trials/*/*/signals.npy"))) == len(kept)


@pytest.mark.filterwarnings("ignore:odd header")
def test_a_killed_worker_costs_only_time(eager, tmp_path, caplog):
    assert load(tmp_path, 2, fault="kill").subjects == list("12345")
    assert caplog.text.count("A worker stopped") == 1


@pytest.mark.filterwarnings("ignore:odd header")
def test_a_subject_with_large_files_is_prepared_alone(eager, tmp_path):
    for subject, size in enumerate([10, 10, 30, 10], start=1):
        (tmp_path / f"{subject}.bin").write_bytes(bytes(size))
    load(tmp_path, 2, n_subjects=4)
    (_, _, before), (_, start, end), (_, after, _) = (traces(tmp_path)[name] for name in "234")
    assert before < start and end < after


def test_workers_are_bounded_by_memory_cores_and_the_source(eager, monkeypatch):
    monkeypatch.setattr(workers, "cpu_count", lambda: 8)
    counts = [workers.most_workers(Simulated(), 16, peak) for peak in (100, 1000, 2000, 9000)]
    assert counts == [8, 3, 1, 1]
    assert workers.most_workers(Simulated(), 2, 100) == 2
    monkeypatch.setattr(Simulated, "reads_in_parallel", False)
    assert workers.most_workers(Simulated(), 2, 100) == 1


@pytest.mark.parametrize(
    ("seconds", "n_left", "expected"),
    [([5, 0.3], 14, False), ([5, 0.3], 107, True), ([5], 107, False), ([30], 3, True)],
)
def test_workers_start_only_if_they_repay_their_imports(seconds, n_left, expected):
    assert workers._pays(seconds, n_left, 2) == expected


@pytest.mark.parametrize(
    ("line", "mount", "limit", "usage", "unlimited", "stat"),
    [
        ("0::/job/step", "", "max", "current", "max", "anon 5\ninactive_file 30\n"),
        (
            "5:cpu:/other\n4:memory:/job/step",
            "memory",
            "limit_in_bytes",
            "usage_in_bytes",
            2**63,
            "inactive_file 1\ntotal_inactive_file 30\n",
        ),
    ],
)
def test_a_parent_groups_limit_bounds_the_memory(
    tmp_path, line, mount, limit, usage, unlimited, stat
):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"{line}\n")
    for group, most in (("job", 1000), ("job/step", unlimited)):
        folder = tmp_path / "sys/fs/cgroup" / mount / group
        folder.mkdir(parents=True)
        for name, content in ((limit, most), (usage, 400), ("stat", stat)):
            (folder / f"memory.{name}").write_text(f"{content}")
    assert available_bytes(tmp_path) == 630
    assert available_bytes(tmp_path / "no cgroups") > 1e6
