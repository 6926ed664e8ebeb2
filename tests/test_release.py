"""The two promises: what each release stored opens whole, and its names still import."""

import ast
import dataclasses
import importlib
import inspect
import json
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
import release
from sklearn import metrics
from studies import ROOT

import mibench
from mibench.code import _modules as seal
from mibench.report.results import gather
from mibench.runs.store import read_yaml, stored_runs
from mibench.settings import Method


@pytest.fixture(params=release.COMMITS)
def released(request, releases):
    return releases(request.param)


@pytest.fixture
def output(released, tmp_path, monkeypatch):
    """A copy of the release's output, as today's code would meet it once that is released."""
    description = seal.sealed() | seal.describe_package()
    monkeypatch.setattr(seal, "sealed", lambda: description)
    return shutil.copytree(released.output, tmp_path / "output")


def mlflow_ids(output):
    with sqlite3.connect(output / "mlflow.db") as database:
        return {row[0] for row in database.execute("select run_uuid from runs")}


def test_its_decoders_give_the_same_probabilities(released):
    assert len(released.probabilities) > 20
    for folder, expected in released.probabilities.items():
        found = release.probe(mibench.load_decoder(released.output / folder))
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_report_shows_its_runs_sweep_and_audit(command, released, output):
    assert command("report", output, "--details", 0)[0] == 0
    page = (output / "report/index.html").read_text("utf-8")
    (audit,) = output.glob("runs/*/audit.json")
    assert "10 runs" in page and "Picked on validation" in page
    assert json.loads(audit.read_text("utf-8"))["verdict"][:40] in page
    for result in gather(stored_runs(output)):
        assert f"{result.accuracy.mean():.2f}" in page


def test_its_small_folds_are_scored_together(output):
    (result,) = [each for each in gather(stored_runs(output)) if each.name("protocol") == "kfold"]
    table = result.runs[0].predictions.query("subject == '1'")
    expected = metrics.f1_score(table["label"], table["predicted"], pos_label="right_hand")
    assert result.subjects["f1"]["1"] == pytest.approx(expected)


def test_its_commands_reuse_its_folds_and_mlflow_runs(command, released, output):
    runs, sweeps, ids = set(output.glob("runs/*")), set(output.glob("sweeps/*")), mlflow_ids(output)
    for name in ("sweep", "audit", "kfold", "aligned", "transfer"):
        status, out, _ = command(*released.arguments(name, output))
        assert status == 0 and " 0 to train" in out and "[1/" not in out, name
    assert (set(output.glob("runs/*")), set(output.glob("sweeps/*"))) == (runs, sweeps)
    assert mlflow_ids(output) == ids
    superseded = [run.name[:21] for run in stored_runs(output) if run.superseded]
    assert superseded == ["csp_simulated_subject"] * (released.commit == release.FIRST)
    for file in released.output.glob("runs/*/config.yaml"):
        then, now = (read_yaml(each) for each in (file, output / file.relative_to(released.output)))
        assert then | {"output_dir": "", "name": ""} == now | {"output_dir": "", "name": ""}


@pytest.mark.parametrize("name", ["independent", "gradapprox"])
def test_a_corrected_method_trains_again_and_is_never_mixed_with_the_old(
    command, released, output, name
):
    is_corrected = released.commit == release.FIRST
    out = command(*released.arguments(name, output), "tracking.enabled=false")[1]
    assert (" 0 done" if is_corrected else " 0 to train") in out
    assert [len(each.runs) for each in gather(stored_runs(output))] == [1] * (10 + is_corrected)


def test_its_runs_on_own_recordings_are_marked_and_not_taken_for_new_ones(
    command, released, output
):
    def marked():
        return [
            run.name[:9] for run in stored_runs(output) if "drift or mains" in "".join(run.marks)
        ]

    assert marked() == ["csp_files", "fbcsp_fil"]
    arguments = [*released.arguments("files", output), "tracking.enabled=false"]
    assert " 0 done" in command(*arguments)[1]
    assert marked() == ["csp_files", "fbcsp_fil"]
    assert " 0 to train" in command(*arguments, "preprocess.edges=wrap")[1]


def test_the_prepared_trials_of_the_last_release_are_not_prepared_again(
    command, releases, tmp_path
):
    last = releases(release.COMMITS[-1])
    output = shutil.copytree(last.output / "cache", tmp_path / "cache").parent
    assert "Preparing" not in command(*last.arguments("kfold", output), "folds=[0]")[1]


def test_its_defaults_are_the_first_in_the_table(released):
    script = (
        "import json; from mibench.settings import Method;"
        "print(json.dumps(Method(model={}).model_dump(mode='json')))"
    )
    out = subprocess.check_output([sys.executable, "-c", script], cwd=released.code)
    assert Method.parse_stored(json.loads(out)).digested() == {"model": {}}


def test_its_folds_serve_a_larger_study_and_pair_with_new_ones(command, released, output):
    overrides = [*released.arguments("aligned", output), "tracking.enabled=false"]
    assert "3 done, 1 to train" in command(*overrides, "dataset.n_subjects=4")[1]
    assert "0 done" in command(*overrides, "seed=1")[1]
    assert "0 done" in command(*overrides, "model=csp")[1]
    results = [each for each in gather(stored_runs(output)) if len(each.folds) == 3]
    results = [each for each in results if each.config.preprocess.aligned]
    assert sorted(len(each.runs) for each in results) == [1, 2]
    assert results[0].tested == results[1].tested


@pytest.mark.parametrize("name", ["sweep", "transfer", "aligned"])
def test_its_commands_still_train_to_its_predictions(command, released, output, tmp_path, name):
    assert command(*released.arguments(name, tmp_path / "new"), "tracking.enabled=false")[0] == 0
    old = {run.method.digest: run for run in stored_runs(output)}
    for run in stored_runs(tmp_path / "new"):
        found, expected = (r.predictions.filter(like="p_") for r in (run, old[run.method.digest]))
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_its_decoder_is_not_tested_on_what_it_learned(command, released, output):
    (weights,) = output.glob("runs/eegnet*/folds/1_0")
    overrides = [*release.SMALL, "model=eegnet", "protocol=loso", f"model.weights={weights}"]
    assert "on which subject 2 is tested" in command(*overrides, f"output_dir={output}")[2]


def public_definitions(released):
    """Each public function, class, method and constant of the release, with its syntax tree."""
    for file in sorted((released.code / "mibench").rglob("*.py")):
        parts = file.relative_to(released.code).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.Assign | ast.AnnAssign):
                target = node.targets[0] if isinstance(node, ast.Assign) else node.target
                names = [each.id for each in ast.walk(target) if isinstance(each, ast.Name)]
                if names == ["__all__"]:
                    names = ast.literal_eval(node.value)
                yield from ((module, [name], node) for name in names)
            elif isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield module, [node.name], node
            if isinstance(node, ast.ClassDef):
                methods = [each for each in node.body if isinstance(each, ast.FunctionDef)]
                yield from ((module, [node.name, each.name], each) for each in methods)


def test_its_public_names_and_arguments_remain(released):
    lost = []
    for module, path, node in public_definitions(released):
        if any(name.startswith("_") and name != "__init__" for name in path) or path == ["log"]:
            continue
        found = importlib.import_module(module)
        for name in path:
            # A property may have become a setting, which only the instances have.
            found = getattr(found, name, getattr(found, "model_fields", {}).get(name, lost))
        if found is lost:
            lost.append(".".join([module, *path]))
        elif isinstance(node, ast.ClassDef) and dataclasses.is_dataclass(found):
            then = [each.target.id for each in node.body if isinstance(each, ast.AnnAssign)]
            if not set(then) <= set(found.__dataclass_fields__):
                lost.append(f"{module}.{node.name}({', '.join(then)})")
        elif isinstance(node, ast.FunctionDef) and inspect.isfunction(found):
            now = inspect.signature(found).parameters
            then = [each.arg for each in node.args.args + node.args.kwonlyargs]
            required = {n for n, p in now.items() if p.default is p.empty and "*" not in str(p)}
            in_order = list(now)[: len(node.args.args)] == then[: len(node.args.args)]
            if not (required <= set(then) <= set(now) and in_order):
                lost.append(f"{'.'.join([module, *path])}({', '.join(then)})")
    assert not lost


def test_new_modules_are_private_unless_the_manual_lists_them(releases):
    def modules(root):
        paths = (file.relative_to(root).with_suffix("") for file in root.glob("mibench/**/*.py"))
        folders = (each.relative_to(root) for each in root.glob("mibench/**/"))
        return {".".join(path.parts).removesuffix(".__init__") for path in (*paths, *folders)}

    new = modules(ROOT).difference(*(modules(releases(commit).code) for commit in release.COMMITS))
    names = [name for name in new if "._" not in name]
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    assert [name for name in names if name not in manual] == []


def test_its_config_keys_and_options_remain(released):
    from mibench._identity.used import dotted
    from mibench.config import CONF_DIR, GROUPS, load_config

    for group in GROUPS:
        for file in (released.code / "conf" / group).glob("*.yaml"):
            assert (CONF_DIR / group / file.name).exists()
    now = dotted(load_config().model_dump())
    stored = next(
        run for run in stored_runs(released.output) if run.config.names["model"] == "min2net"
    )
    then = dotted(read_yaml(stored.folder / "config.yaml"))
    assert set(then) <= set(now)
