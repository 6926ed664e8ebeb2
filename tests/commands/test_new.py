"""Each example runs, under a new name, by the command that `mibench new` prints."""

import shlex
import subprocess
import sys

import pytest
from studies import ROOT

from mibench.commands._new import COMMANDS, EXAMPLES
from mibench.runs.store import stored_runs

SMALL = ["dataset.n_subjects=3", "dataset.n_trials=60", "preprocess.tmax=1", "test_subjects=[1]"]


def run_printed(command, kind, name, folder, *more):
    status, out, _ = command("new", kind, name, "--config-dir", folder)
    assert status == 0
    for line in out.partition("Run it with:")[2].strip().splitlines():
        program, *words = shlex.split(line)
        if program == "python":
            subprocess.run([sys.executable, *words], check=True)
        else:
            words += [*more, f"output_dir={folder.parent}", "tracking.enabled=false"]
            assert command(*words)[0] == 0
    return words


@pytest.mark.parametrize("kind", COMMANDS)
def test_an_example_learns_its_simulated_signal(command, tmp_path, kind):
    more = [] if kind == "reader" else SMALL
    if kind in ("model", "loss"):
        more = [*more, "trainer.lr=0.03", "trainer.batch_size=8"]
    run_printed(command, kind, f"new_{kind}", tmp_path / "my folder", *more)
    runs = stored_runs(tmp_path)
    assert runs and all(run.scores["accuracy"].mean() > 0.7 for run in runs)
    assert kind == "reader" or all(f"new_{kind}" in run.method.code for run in runs)


def test_the_examples_page_gives_the_same_commands():
    assert {each.name for each in EXAMPLES.iterdir() if each.is_dir()} == set(COMMANDS)
    page = (ROOT / "examples/README.md").read_text("utf-8")
    for kind, commands in COMMANDS.items():
        for each in commands:
            assert f"`{each.format(folder=f'examples/{kind}', name=f'my_{kind}')}`" in page


def test_an_edited_reader_reads_the_files_again_and_supersedes_its_runs(command, tmp_path):
    words = run_printed(command, "reader", "edited_reader", tmp_path / "mine")
    file = tmp_path / "mine/edited_reader.py"
    file.write_text(file.read_text().replace('content["classes"]))', 'content["classes"][::-1]))'))
    assert "Preparing" in command(*words)[1]
    assert sorted(bool(run.superseded) for run in stored_runs(tmp_path)) == [False, True]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("my-net", "cannot name"),
        ("numpy", "already has"),
        ("eegnet", "already has"),
        ("a", "exists"),
    ],
)
def test_a_name_that_would_not_work_or_would_overwrite_is_refused(command, tmp_path, name, message):
    (tmp_path / "a.py").write_text("mine")
    status, _, error = command("new", "model", name, "--config-dir", tmp_path)
    assert status == 1 and message in error
    assert [(file.name, file.read_text("utf-8")) for file in tmp_path.iterdir()] == [
        ("a.py", "mine")
    ]
