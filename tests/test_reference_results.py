"""Results change only together with a results version, and defaults can change safely."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import references
from reference_cases import CASES
from studies import tiny

import mibench
from mibench import _defaults
from mibench.code import _modules
from mibench.config import CONF_DIR
from mibench.losses.weighting import AlphaGrad
from mibench.models.eegnet import EEGNet
from mibench.runs import worker
from mibench.runs.store import stored_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")
SOME = ["model csp", "model eegnet", "loss alphagrad", "loss fixed", "protocol loso"]
ONE_FOLD = ["test_subjects=[1]", "folds=[0]"]


def test_every_reference_result_is_as_recorded(tmp_path):
    lacking = set() if find_spec("braindecode") else {"model braindecode", "augmentation step"}
    found = references.Measured.of(tmp_path, [name for name in CASES if name not in lacking])
    versions = _modules.sealed()["versions"]
    recorded = found.recorded["versions"]
    assert not found.faults(dict.fromkeys(versions, 1) | recorded)
    assert set(found.recorded["cases"]) == set(CASES), "Run `make seal`."
    assert recorded == {name: version for name, version in versions.items() if version > 1}


def plant_in_model(patch):
    patch.setattr(EEGNet, "forward", lambda self, x: 1.1 * self.final_layer(self.embed(x)))


def plant_in_rule(patch):
    patch.setattr(AlphaGrad, "before_step", lambda *_: None)


def plant_in_scores(patch, score=worker.score):
    patch.setattr(worker, "score", lambda *given: score(*given) | {"kappa": 0.123})


@pytest.mark.parametrize(
    ("plant", "component"),
    [
        (plant_in_model, "model EEGNet"),
        (plant_in_rule, "loss alphagrad"),
        (plant_in_scores, "scoring"),
    ],
)
def test_a_changed_result_names_its_component(plant, component, tmp_path, monkeypatch):
    plant(monkeypatch)
    found, versions = references.Measured.of(tmp_path, SOME), _modules.sealed()["versions"]
    (fault,) = found.faults(versions)
    assert fault.startswith(f"The results of {component} have changed")
    assert found.faults(versions | {"search": 99}) == [fault]
    assert not found.faults(versions | {component: 99})


def test_an_edit_that_changes_no_result_changes_no_digest(tmp_path, monkeypatch):
    monkeypatch.setitem(_modules.sealed(), "bytes", "edited")
    monkeypatch.setitem(_modules.sealed()["modules"], "mibench.runs.worker", "edited")
    assert not references.Measured.of(tmp_path, ["dataset digests"]).changes("dataset digests")


def raise_version(monkeypatch, component):
    sealed = _modules.sealed()
    monkeypatch.setitem(sealed, "versions", sealed["versions"] | {component: 99})


@pytest.mark.parametrize(
    ("component", "trained"),
    [
        ("model EEGNet", ["eegnet"]),
        ("classical fitting", ["csp"]),
        ("scoring", ["csp", "eegnet"]),
        ("protocol kfold", []),
        ("augmentation", []),
    ],
)
def test_a_raised_version_trains_only_its_folds_again(
    command, tmp_path, monkeypatch, component, trained
):
    sweep = ["-m", *tiny(tmp_path, "model=csp,eegnet", *ONE_FOLD)]
    command(*sweep)
    raise_version(monkeypatch, component)
    superseded = [run for run in stored_runs(tmp_path) if run.superseded]
    assert [run.config.names["model"] for run in superseded] == trained
    assert all(run.superseded == f"made before version 99 of {component}" for run in superseded)
    out = command(*sweep)[1]
    assert f" {len(trained)} to train" in out and "Preparing" not in out


def test_a_raised_reader_prepares_again_and_keeps_folds_whose_trials_are_equal(
    command, tmp_path, monkeypatch
):
    overrides = tiny(tmp_path, "model=csp", *ONE_FOLD)
    command(*overrides)
    raise_version(monkeypatch, "dataset Simulated")
    assert (
        "trials prepared before version 99 of dataset Simulated" in stored_runs(tmp_path)[0].marks
    )
    out = command(*overrides)[1]
    assert "Preparing" in out and " 0 to train" in out
    assert "prepared before" not in "".join(stored_runs(tmp_path)[0].marks)


def test_a_changed_default_of_a_model_leaves_stored_runs_and_decoders_as_they_were(
    tmp_path, monkeypatch
):
    overrides = tiny(tmp_path, "model=eegnet", "~model.depth", *ONE_FOLD)
    before = mibench.run(*overrides)["folder"][0]
    monkeypatch.setitem(_defaults.history()["EEGNet"], "depth", [2, 3])
    after = mibench.run(*overrides)["folder"][0]
    assert before != after and mibench.run(*overrides, "+model.depth=2")["folder"][0] == before
    assert sorted(run.config.model["depth"] for run in stored_runs(tmp_path)) == [2, 3]
    depths = [mibench.load_decoder(each).members[0].config["depth"] for each in (before, after)]
    assert depths == [2, 3]


class Checkout:
    """A copy of the code, to edit as a developer would."""

    def __init__(self, folder):
        self.folder, root = folder, CONF_DIR.parent
        for name in ("mibench", "conf", "scripts"):
            shutil.copytree(root / name, folder / name)

    def edit(self, file, old, new):
        text = (self.folder / file).read_text("utf-8")
        assert old in text
        (self.folder / file).write_text(text.replace(old, new, 1), "utf-8")

    def python(self, *statements):
        """What they print in one new process, which spares itself the collection of garbage."""
        script = "\n".join(["import gc, os; gc.disable()", *statements, "os._exit(0)"])
        done = subprocess.run(
            [sys.executable, "-uc", script], cwd=self.folder, capture_output=True, encoding="utf-8"
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr


def study(*overrides):
    """A statement that runs the command."""
    arguments = tiny("out", "model=csp", *ONE_FOLD, *overrides)
    return f"from mibench.cli import main; assert main({arguments}) == 0"


def test_comments_new_settings_and_new_defaults_in_a_checkout(tmp_path):
    checkout = Checkout(tmp_path)
    assert "Preparing" in checkout.python(study())
    (config,) = tmp_path.glob("out/runs/*/config.yaml")
    trained_with = config.read_text("utf-8")

    checkout.edit("mibench/settings.py", "import sys\n", "import sys  # a new comment\n")
    assert " 0 to train" in checkout.python(study(), "from scripts import seal; seal.check()")

    checkout.edit(
        "mibench/settings.py", "    order: Pos", "    detrend: bool = False\n    order: Pos"
    )
    assert "Preparing" not in checkout.python(study())

    checkout.edit("mibench/settings.py", "order: PositiveInt = 5", "order: PositiveInt = 2")
    checkout.python("from scripts import seal; seal.write_defaults(); seal._modules.seal()")
    table = json.loads(Path(tmp_path, "mibench/defaults.json").read_text("utf-8"))
    assert (table["Preprocess.order"], table["Preprocess.detrend"]) == ([5, 2], [False])
    assert " 0 done" in checkout.python(study())
    out = checkout.python(study("preprocess.order=5"))
    assert (
        " 0 to train" in out
        and "Preparing" not in out
        and config.read_text("utf-8") == trained_with
    )
