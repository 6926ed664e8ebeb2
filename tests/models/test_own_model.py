"""A model from outside the package declares its facts as the built-in ones do."""

from pathlib import Path

import pytest
from studies import tiny

import mibench
from mibench.config import load_config
from mibench.csv_files import read_csv
from mibench.runs.plan import run_digest
from mibench.runs.store import stored_runs
from mibench.runs.study import load_study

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


def weights_of(folder):
    return read_csv(Path(folder, "history.csv")).filter(like="weight_").iloc[0].to_dict()


def test_a_term_is_weighted_by_its_name(run):
    plain, weak = run(), run("loss.weights.sparsity=0.25")
    assert weights_of(weak) == {"weight_classification": 1, "weight_sparsity": 0.25}
    assert plain == run("loss.weights.sparsity=1") != weak
    assert weights_of(run("loss.weights.sparsity=0")) == {"weight_classification": 1}


def test_a_search_and_an_adaptive_rule_take_a_named_weight(run):
    searched = run("search={loss.weights.sparsity:[0.5,2]}")
    assert weights_of(searched)["weight_sparsity"] in (0.5, 2)
    assert weights_of(run("loss=gradapprox", "loss.weights.sparsity=3"))["weight_sparsity"] == 3


def test_a_sweep_over_a_weight_reaches_the_report(run, command, tmp_path):
    overrides = tiny(tmp_path, "model=sparse,csp", "folds=[0]", "loss.weights.sparsity=0.1,2")
    status, out, _ = command("-m", "--config-dir", tmp_path, *overrides)
    assert status == 0 and "loss.weights.sparsity has no effect on csp" in out
    assert len(stored_runs(tmp_path)) == 3
    assert command("report", tmp_path, "--details", 0)[0] == 0
    assert "(sparsity)" in (tmp_path / "report/index.html").read_text()


def test_the_betas_are_the_same_weights_under_their_names(tmp_path):
    def digest(*overrides):
        config = load_config(tiny(tmp_path, *overrides))
        return run_digest(config, load_study(config))

    assert digest("loss.weights.metric=0.1") == digest("loss.beta2=0.1") != digest()
    with pytest.raises(mibench.MibenchError, match="are one weight"):
        digest("loss.weights.metric=0.1", "loss.beta2=0.2")


@pytest.mark.parametrize(
    ("old", "new", "override", "message"),
    [
        ("", "", "loss.weights.sparsty=1", "Did you mean sparsity"),
        ("batch, wanted):", "batch):", "seed=0", r"def losses\(self, batch, wanted\)"),
        ('{"sparsity":', '{"sparse":', "seed=0", "which its `losses` does not return"),
        (
            "n_chans, n_classes)\n\n    def embed",
            "n_chans, 5)\n\n    def embed",
            "seed=0",
            "logits",
        ),
    ],
)
def test_a_slip_is_refused_before_any_data_are_prepared(run, tmp_path, old, new, override, message):
    (tmp_path / "sparse_net.py").write_text(MODEL.replace(old, new))
    with pytest.raises(mibench.MibenchError, match=message):
        run(override)
    assert not (tmp_path / "cache/trials").exists()
