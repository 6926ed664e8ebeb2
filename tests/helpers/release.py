"""What each release stored, made by its own code from git history.

Run as a script, with that code on the path, this fills a folder.
"""

import gc
import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

FIRST, SECOND = COMMITS = ("f24540b", "db2e687")
SMALL = ["dataset.n_subjects=3", "dataset.n_trials=20", "preprocess.tmax=1"]
BRIEF = "trainer.max_epochs=2"
COMMANDS = {
    "sweep": ["-m", "loss.beta1=0.1,1", "folds=[0]", BRIEF],
    "audit": ["audit", "model=csp", "protocol=loso", "fit_all=true"],
    "kfold": ["model=csp", "protocol=kfold", "protocol.n_folds=20", "dataset.effect=0.3"],
    "aligned": ["model=tangent_space", "preprocess.align=euclidean", "folds=[0]"],
    "independent": [
        *("model=csp", "protocol=subject_independent", "protocol.n_folds=2"),
        *("dataset.n_subjects=7", "test_subjects=[1]"),
    ],
    "transfer": [
        *("model=eegnet", "protocol=transfer", "protocol.pretrain=[{dataset:simulated,seed:1}]"),
        *("finetune.max_epochs=1", "test_subjects=[1]", BRIEF),
        # Some of EEGNet's weights have a gradient of zero, whose rounding Adam turns into whole
        # steps: with it, the release's probabilities move by 0.04 from one CPU to another.
        *("trainer.optimizer=adadelta", "trainer.lr=1", "finetune.lr=1"),
    ],
    "files": ["model=csp", "dataset=files", "dataset.path=DATA", "folds=[0]"],
    "bank": ["model=fbcsp", "dataset=files", "dataset.path=DATA", "folds=[0]"],
    "gradapprox": ["model=min2net_v2", "loss=gradapprox", "folds=[0]", "test_subjects=[1]", BRIEF],
}


@dataclass(frozen=True)
class Released:
    folder: Path

    @property
    def commit(self):
        return self.folder.name

    @property
    def data(self):
        """Recordings that drift, for the commands on `dataset=files`."""
        return self.folder / "data"

    @property
    def code(self):
        return self.folder / "code"

    @property
    def output(self):
        """An output_dir with the runs of `COMMANDS`. Copy it before changing it."""
        return self.folder / "output"

    @property
    def probabilities(self):
        """What each decoder, by its folder under `output`, made of `probe`."""
        return dict(np.load(self.folder / "probabilities.npz"))

    def arguments(self, name, output_dir):
        """A command of `COMMANDS`; its own overrides come last, and win."""
        words = [word for word in COMMANDS[name] if "=" not in word]
        overrides = [word.replace("DATA", str(self.data)) for word in COMMANDS[name] if "=" in word]
        small = SMALL[2:] if "dataset=files" in overrides else SMALL
        by_key = {each.partition("=")[0]: each for each in [*small, *overrides]}
        return [*words, *by_key.values(), f"output_dir={output_dir}"]


def probe(decoder):
    trials = np.random.default_rng(0).normal(0, 10, (30, len(decoder.ch_names), 128))
    return decoder.predict_proba(trials, sfreq=128)


def make(folder):
    """`folder` is named after the release's commit."""
    released = Released(folder)
    if (folder / "probabilities.npz").exists():
        return released
    if not shutil.which("git"):
        pytest.skip("git is not installed, and MIBENCH_RELEASES names no folder with the releases")
    root = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", released.commit], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip(f"no git history with the commit {released.commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(released.code, filter="data")
    # Numba uses these only if the release's loops are the same as today's.
    compiled = Path("mibench/layers/__pycache__")
    (released.code / compiled).mkdir(exist_ok=True)
    for file in (root / compiled).glob("*.nb[ic]"):
        shutil.copy(file, released.code / compiled)
    environment = os.environ | {"PYTHONPATH": str(released.code)}
    subprocess.run([sys.executable, __file__, folder], env=environment, cwd=folder, check=True)
    return released


def _fill(released):
    import mibench
    from mibench.cli import main

    assert Path(mibench.__file__).is_relative_to(released.code)
    released.data.mkdir(exist_ok=True)
    trials = np.random.default_rng(0).normal(0, 10, (40, 3, 250)) + np.linspace(0, 3000, 250)
    described = {"y": np.arange(40) % 2, "sfreq": 250, "ch_names": ["C3", "Cz", "C4"]}
    np.savez(released.data / "1.npz", X=trials, **described)
    for name in COMMANDS:
        assert main(released.arguments(name, released.output)) == 0
    decoders = [file.parent for file in released.output.glob("runs/**/decoder.json")]
    probabilities = {
        folder.relative_to(released.output).as_posix(): probe(mibench.load_decoder(folder))
        for folder in decoders
    }
    np.savez(released.folder / "probabilities.npz", **probabilities)


if __name__ == "__main__":
    gc.set_threshold(100_000)
    os.fsync = lambda _: None
    _fill(Released(Path(sys.argv[1])))
