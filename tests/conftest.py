import gc
import os
import socket
import sys
import tempfile
from pathlib import Path

import pytest
import release
from filelock import FileLock
from hypothesis import settings

os.environ["_MNE_FAKE_HOME_DIR"] = tempfile.mkdtemp(prefix="mibench-home-")
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(100_000)  # or a tenth of the time goes to walking the libraries' objects
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

REAL_DATA = Path(os.environ.get("MIBENCH_TEST_DATA", Path(__file__).parents[2] / "shared/data"))

# These start first, so that neither worker is left alone with one at the end. The models come
# before the releases, which reuse the loops that Numba has compiled for them.
LONGEST = [
    "test_model_contract",
    "test_settings",
    "test_reference_results",
    "test_layers",
    "test_release",
    "test_superseding",
    "test_presets",
    "test_resume",
    "test_method_identity",
    "test_manual_commands",
    "test_audit",
    "test_tracking",
    "test_leakage",
    "test_tracking_ui",
]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("no real EEG: set MIBENCH_TEST_DATA to its folder")
    return REAL_DATA.resolve()


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """A function from a release's commit to what it stored; made once for all of the workers."""
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    base = Path(os.environ.get("MIBENCH_RELEASES", base))  # to keep them from one run to the next

    def stored_by(commit):
        with FileLock(base / f"{commit}.lock"):
            return release.make(base / commit)

    return stored_by


@pytest.fixture(scope="session")
def released(releases):
    """What the first release stored."""
    return releases(release.FIRST)


@pytest.fixture(autouse=True, scope="session")
def no_waiting_for_the_disk():
    """Only a power cut could tell the difference."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture(autouse=True, scope="module")
def own_folders_stay_in_their_module():
    """`--config-dir` joins the import path for good."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))
        patch.setattr("mibench.config.loader._user_folders", [])
        patch.setenv("PYTHONPATH", os.environ.get("PYTHONPATH", ""))
        yield


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    lookup = socket.getaddrinfo

    def only_localhost(host, *args, **kwargs):
        if host not in ("localhost", "127.0.0.1"):
            raise socket.gaierror(f"tests must not reach {host}")
        return lookup(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_localhost)
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def command(capsys):
    """Run `mibench` in this process. Returns its status, output and errors."""
    from mibench.cli import main

    def run(*arguments):
        capsys.readouterr()
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
