"""What differs on Windows. Where they can, these tests act that out on any system."""

import ast
import gc
import io
import nturl2path
import os
import shlex
import signal
import subprocess
import sys
import weakref
from pathlib import Path, PureWindowsPath

import numpy as np
import psutil
import pytest
from studies import ROOT, only_run, tiny, write_subject

import mibench
from mibench import storage
from mibench.cli import main
from mibench.config import load_config
from mibench.data.trials import mapped
from mibench.errors import MibenchError, remedy_for
from mibench.report.wording import as_override
from mibench.runs import execute, job
from mibench.tracking import store

CSP = ["model=csp", "folds=[0]"]


@pytest.mark.parametrize("encoding", ["cp1252", "cp949"])
def test_redirected_output_is_utf8(encoding, monkeypatch, tmp_path):
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding) for name in ("stdout", "stderr")}
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    folder = tmp_path / "β µ"
    assert main(tiny(folder, *CSP)) == 0
    assert main(["cache", str(folder / "absent")]) == 1
    for stream in streams.values():
        stream.flush()
        assert "β µ" in stream.buffer.getvalue().decode("utf-8")


def test_a_chosen_encoding_is_kept_and_escapes_what_it_lacks(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["new", "model", "escaped", "--config-dir", str(tmp_path / "β µ")]) == 0
    sys.stdout.flush()
    assert "\\u03b2 µ" in sys.stdout.buffer.getvalue().decode("cp1252")


def lacks_an_encoding(call):
    """Whether a call reads or writes text in the system's encoding."""
    options = {each.arg: each.value for each in call.keywords}
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    if "encoding" in options:
        return False
    if name == "open":
        given = call.args[isinstance(call.func, ast.Name) :][:1] or [options.get("mode")]
        mode = getattr(given[0], "value", "") if given[0] else "r"
        return mode in ("r", "w", "a", "x", "r+", "w+", "a+")
    is_method = isinstance(call.func, ast.Attribute)
    n_other_arguments = {"read_text": 0, "write_text": 1}.get(name) if is_method else None
    return len(call.args) == n_other_arguments or ast.unparse(options.get("text", call)) == "True"


def test_all_text_is_read_and_written_with_a_stated_encoding():
    def faults(source):
        calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
        return list(map(ast.unparse, filter(lacks_an_encoding, calls)))

    wrong = ["a.read_text()", "a.write_text(b)", "a.open()", "open(a, 'w')", "run(a, text=True)"]
    assert faults("\n".join([*wrong, "a.open('rb')", "a.read_text('utf-8')"])) == wrong
    files = [*ROOT.glob("mibench/**/*.py"), *ROOT.glob("examples/*/*.py")]
    assert {file.name: found for file in files if (found := faults(file.read_bytes()))} == {}


@pytest.mark.parametrize("path", ["C:\\my data\\", "\\\\server\\share\\(a)", ".\\Zoë's\\"])
def test_a_windows_path_in_an_override_keeps_its_backslashes(path):
    config = load_config(["dataset=files", f"dataset.path={path}", f"model.weights={path}"])
    assert config.dataset["path"] == config.model["weights"] == path
    repeated = as_override("dataset.path", path)
    assert load_config(["dataset=files", repeated]).dataset["path"] == path


def test_a_windows_path_with_accents_may_stand_in_a_dictionary():
    config = load_config([r"trainer.logger={_target_:a.Logger,save_dir:C:\données}"])
    assert config.trainer.logger["save_dir"] == r"C:\données"


def test_new_quotes_whole_words_for_powershell(command, tmp_path):
    folder = tmp_path / "my folder"
    out = command("new", "reader", "quoted_reader", "--config-dir", folder)[1]
    assert f"python {shlex.quote(f'{folder.as_posix()}/quoted_reader.py')}\n" in out


@pytest.mark.parametrize("method", ["replace", "read_text"])
def test_a_file_that_is_briefly_in_use_is_waited_for(method, monkeypatch, tmp_path):
    refusals, plain = [PermissionError()] * 2, getattr(Path, method)

    def in_use(*arguments, **options):
        if refusals:
            raise refusals.pop()
        return plain(*arguments, **options)

    monkeypatch.setattr(storage, "RETRY_PAUSES", (0, 0))
    monkeypatch.setattr(Path, method, in_use)
    storage.write_json(tmp_path / "a.json", 1)
    assert storage.read_json(tmp_path / "a.json") == 1 and not refusals


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses to replace an open file")
def test_a_table_that_is_open_elsewhere_is_explained_and_no_fold_is_lost(
    command, monkeypatch, tmp_path
):
    monkeypatch.setattr(storage, "RETRY_PAUSES", (0,))
    command(*tiny(tmp_path, *CSP))
    more = tiny(tmp_path, "model=csp", "folds=[0,1]")
    with (only_run(tmp_path) / "scores.csv").open("rb"):
        status, _, error = command(*more)
    assert status == 1 and "scores.csv" in error and "Excel" in error
    assert "6 done, 0 to train" in command(*more)[1]


def test_the_remedy_on_windows_fits_the_error(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert "Close any program" in remedy_for(PermissionError(13, "", "scores.csv"))
    assert "long paths" in remedy_for(FileNotFoundError(2, "", "a" * 260))
    assert "Check the path" in remedy_for(FileNotFoundError(2, "", "a"))


def test_a_folder_takes_the_place_of_an_empty_one(monkeypatch, tmp_path):
    def replace_as_windows(draft, path):
        if path.is_dir():
            raise PermissionError
        draft.rename(path)

    monkeypatch.setattr(Path, "replace", replace_as_windows)
    (tmp_path / "decoder").mkdir()
    with storage.atomic(tmp_path / "decoder") as draft:
        storage.write_text(draft / "weights", "")
    assert (tmp_path / "decoder/weights").exists()


def test_a_folder_with_a_mapped_file_is_never_left_in_part(monkeypatch, tmp_path):
    def unlink_as_windows(path, **options):
        if str(path).endswith(".npy"):
            raise PermissionError
        os.remove(path, **options)

    folder = tmp_path / "trials"
    storage.write_json(folder / "record.json", {})
    np.save(folder / "signals.npy", np.arange(3))
    signals = mapped(folder / "signals.npy")
    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(os, "unlink", unlink_as_windows)
        storage.remove_folder(folder)
    assert not folder.exists() or len(list(folder.iterdir())) == 2
    assert signals.tolist() == [0, 1, 2]


def test_a_finished_studys_maps_do_not_keep_a_folder_from_being_removed(monkeypatch, tmp_path):
    def rename_as_windows(folder, target):
        if signals() is not None:
            raise PermissionError
        folder.replace(target)

    (folder := tmp_path / "trials").mkdir()
    np.save(folder / "signals.npy", np.arange(3))
    cycle = [mapped(folder / "signals.npy")]
    cycle.append(cycle)
    signals = weakref.ref(cycle[0])
    gc.freeze()
    del cycle
    monkeypatch.setattr(Path, "rename", rename_as_windows)
    storage.remove_folder(folder)
    assert not any(tmp_path.iterdir())


def test_data_can_change_and_change_back_while_their_trials_are_mapped(tmp_path):
    study = tiny(tmp_path, *CSP, "dataset=files", f"dataset.path={tmp_path / 'data'}")[2:]
    held, folders = [], []
    for seed in (0, 1, 0):
        write_subject(tmp_path / "data", 1, seed)
        folders.append(mibench.run(*study)["folder"][0])
        held += map(mapped, tmp_path.glob("cache/trials/*/[!.]*/signals.npy"))
    assert folders[0] == folders[2] != folders[1]


def test_a_subject_may_have_a_name_that_windows_reserves(monkeypatch, tmp_path):
    subjects = ["CON", "aux.1", "J.S.", "J.S", "con1"]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        folders = [job.Job(None, tmp_path, "", "all", subject).folder for subject in subjects]
    names = [folder.name for folder in folders]
    assert set(names) & set(subjects) == {"J.S", "con1"}
    for folder in folders:
        folder.mkdir(parents=True)
    assert {each.name for each in folders[0].parent.iterdir()} == set(names)


def test_subjects_who_differ_only_in_case_never_share_a_folder(command, tmp_path):
    for session, subject in enumerate(["ab", "AB"], start=1):
        write_subject(tmp_path / "data", session)
        (tmp_path / f"data/{session}/1.npz").rename(tmp_path / f"data/{subject}_{session}.npz")
    files = ["dataset=files", f"dataset.path={tmp_path / 'data'}", "protocol=kfold"]
    files.append("dataset.pattern={subject}_{session}.npz")
    (tmp_path / "out/CACHE").mkdir(parents=True)  # as it seems where case is ignored
    status, _, error = command(*tiny(tmp_path / "out", *CSP, *files)[2:])
    assert status == 1 and "differ only in upper and lower case" in error


def test_mlflows_folder_may_be_on_a_network_share(monkeypatch):
    folder = PureWindowsPath(r"\\server\my lab\mlartifacts")
    monkeypatch.setattr(store, "url2pathname", nturl2path.url2pathname)
    monkeypatch.setattr(sys, "platform", "win32")
    assert PureWindowsPath(store._folder(folder.as_uri())) == folder


def test_a_job_array_is_refused_on_windows(monkeypatch):
    config = load_config(["launcher=submitit_local"])
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(MibenchError, match="Use launcher=local"):
        execute.check_launcher(config)


def test_ctrl_c_keeps_the_finished_folds(command, monkeypatch, tmp_path):
    def press_after_a_fold(job):
        if any(tmp_path.glob("runs/*/folds/*")):
            signal.raise_signal(signal.SIGINT)
        return attempt(job)

    attempt, handler = execute.attempt, signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(execute, "attempt", press_after_a_fold)
        status, _, error = command(*tiny(tmp_path, *CSP))
    signal.signal(signal.SIGINT, handler)
    assert status == 130 and "Interrupted" in error
    assert "1 done, 2 to train" in command(*tiny(tmp_path, *CSP))[1]


ORPHAN = """
import os, sys, time
from joblib.externals.loky import ProcessPoolExecutor
from mibench.data.workers import start_worker
pool = ProcessPoolExecutor(1, initializer=start_worker, initargs=(os.getpid(), sys.path))
print(pool.submit(os.getpid).result(), flush=True)
pool.submit(time.sleep, 120).result()
"""


def test_a_worker_ends_when_its_command_is_killed():
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", ORPHAN], **streams) as process:
        worker = psutil.Process(int(process.stdout.readline()))
        worker.parent().kill()
    worker.wait(timeout=30)  # raises if it works on
