"""What a command imports, and the short cuts of its start."""

import subprocess
import sys

from hydra.types import RunMode
from omegaconf import OmegaConf
from studies import tiny

from mibench.config.loader import open_loader
from mibench.config.overrides import parse

SLOW = {"torch", "lightning", "sklearn", "pyriemann", "mlflow", "sqlalchemy", "matplotlib", "mne"}
SLOW |= {"moabb", "optuna", "scipy.signal", "scipy.stats", "scipy.special", "scipy.linalg"}


def test_a_finished_sweep_imports_no_slow_library(command, tmp_path):
    models = ["-m", "model=csp,eegnet", "tracking.enabled=true", "subjects=[1]", "folds=[0]"]
    arguments = tiny(tmp_path, *models)
    assert command(*arguments)[0] == 0
    script = (
        "import sys; from mibench.cli import main; main(sys.argv[1:]);"
        f"print({SLOW} & set(sys.modules))"
    )
    out = subprocess.check_output([sys.executable, "-c", script, *arguments], encoding="utf-8")
    assert "2 done, 0 to train" in out and out.endswith("\nset()\n")


def test_a_classical_model_trains_without_pytorch(tmp_path):
    script = "import sys; from mibench.cli import main; main(sys.argv[1:]); print(set(sys.modules))"
    arguments = tiny(tmp_path, "model=csp", "subjects=[1]", "folds=[0]")
    out = subprocess.check_output([sys.executable, "-c", script, *arguments], encoding="utf-8")
    assert "'mibench.runs.worker'" in out and "'torch'" not in out


def test_cells_that_share_their_files_are_composed_as_hydra_composes_each():
    cells = [
        "seed=1 model=eegnet trainer.lr=0.1",
        "model=eegnet +model.extra=2 ~trainer.patience",
        "model=eegnet trainer={max_epochs:3} name=${hydra:cell.override_dirname}",
        "loss.beta1=0.5 model=csp protocol=loso",
        "model=eegnet",
    ]
    with open_loader(["hydra.job.config.override_dirname.kv_sep=-"], None) as loader:
        for cell in cells:
            overrides = parse(cell.split(), loader)
            plain = loader.load_configuration("config", loader.lines(overrides), RunMode.RUN)
            assert OmegaConf.to_container(loader.compose(overrides)) == OmegaConf.to_container(
                plain
            )


def test_a_finished_command_writes_its_config_only_if_that_differs(command, tmp_path):
    arguments = tiny(tmp_path, "model=csp", "subjects=[1]", "folds=[0]")
    command(*arguments, "name=mine")
    (file,) = tmp_path.glob("runs/*/config.yaml")
    written = file.stat().st_ino
    command(*arguments)
    assert file.stat().st_ino == written
    command(*arguments, "n_jobs=3")
    assert {"n_jobs: 3", "name: mine"} <= set(file.read_text("utf-8").splitlines())
