"""A model from outside the package declares its facts as the built-in ones do."""

import pytest
from studies import tiny

import mibench
from mibench.runs.store import stored_runs

MODEL = """
from torch import nn
from mibench.models.base import Network

class Sparse(Network):
    title = "SparseNet"
    citations = (
        "@article{sparse2030,\\n  author = {Example, A.},\\n  title = {Few filters},\\n"
        "  year = {2030},\\n}",
    )
    loss_names = ("classification", "sparsity")
    requires = {"power": "model.n_filters"}

    @staticmethod
    def derived_sizes(settings, n_chans, n_classes):
        return {"n_filters": settings["n_filters"] or n_chans}

    def __init__(self, n_chans, n_classes, n_filters=None, power=1):
        super().__init__()
        self.power, self.spatial = power, nn.Conv1d(n_chans, n_filters or n_chans, 1)
        self.final_layer = nn.Linear(n_filters or n_chans, n_classes)

    def embed(self, x):
        return self.spatial(x).var(-1).log()

    def losses(self, batch, wanted):
        logits, losses = super().losses(batch, wanted)
        return logits, losses | {"sparsity": self.spatial.weight.abs().pow(self.power).sum()}
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "sparse_net.py").write_text(MODEL)
    (tmp_path / "model/sparse.yaml").write_text("_target_: sparse_net.Sparse\nn_filters: null")

    def run(*overrides):
        overrides = tiny(tmp_path, "model=sparse", "folds=[0]", *overrides)
        return mibench.run(*overrides, config_dir=tmp_path)["folder"][0]

    return run


def test_two_files_add_a_loss_term_a_title_and_a_citation(run, command, tmp_path):
    run("trainer.lr=0.05")
    (stored,) = stored_runs(tmp_path)
    penalty = stored.history.query("subject == '1'")["train_sparsity"].tolist()
    assert penalty[1] < 0.8 * penalty[0]
    assert command("report", tmp_path, "--details", 0)[0] == 0
    page = (tmp_path / "report/index.html").read_text()
    assert "SparseNet" in page and "sparsity" in page and "reconstruction" not in page
    assert "@article{sparse2030" in next(tmp_path.glob("report/**/*.bib")).read_text()


def test_its_derived_size_and_its_spelt_out_size_are_one_method(run):
    assert run() == run("model.n_filters=7") != run("model.n_filters=6")
