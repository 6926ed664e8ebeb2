"""A model from outside the package declares its facts as the built-in ones do."""

import re
from pathlib import Path

import pytest
from studies import ROOT, tiny

import mibench
from mibench.config import load_config
from mibench.csv_files import read_csv
from mibench.runs.plan import run_digest
from mibench.runs.store import stored_runs
from mibench.runs.study import load_study
from mibench.testing import check_model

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
    page = (tmp_path / "report/index.html").read_text("utf-8")
    assert "SparseNet" in page and "sparsity" in page and "reconstruction" not in page
    assert "@article{sparse2030" in next(tmp_path.glob("report/**/*.bib")).read_text("utf-8")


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
    assert "(sparsity)" in (tmp_path / "report/index.html").read_text("utf-8")


def test_the_betas_are_the_same_weights_under_their_names(tmp_path):
    def digest(*overrides):
        config = load_config(tiny(tmp_path, *overrides))
        return run_digest(config, load_study(config))

    assert digest("loss.weights.metric=0.1") == digest("loss.beta2=0.1") != digest()
    with pytest.raises(mibench.MibenchError, match="are the same weight"):
        digest("loss.weights.metric=0.1", "loss.beta2=0.2")


@pytest.mark.parametrize(
    ("old", "new", "override", "message"),
    [
        ("", "", "loss.weights.sparsty=1", "Did you mean sparsity"),
        ("batch, wanted):", "batch):", "seed=0", r"def losses\(self, batch, wanted\)"),
        ('{"sparsity":', '{"sparse":', "seed=0", "which its `losses` does not return"),
        ("logits, losses | {", "losses | {", "seed=0", "return logits, losses"),
        (".sum()}", ".sum(0)}", "seed=0", "is not a scalar tensor"),
        ('("classification", "sparsity")', '("sparsity")', "seed=0", "with a comma"),
        ("", "", "loss.sparsity=1", r"is loss\.weights\.sparsity"),
        ("", "", "loss.weights.sparsity=-1", r"loss\.weights\.sparsity=-1 is not valid"),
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


def test_a_loss_that_is_returned_but_not_declared_is_reported(run, tmp_path):
    (tmp_path / "sparse_net.py").write_text(MODEL.replace(', "sparsity")', ",)"))
    with pytest.warns(UserWarning, match='"sparsity", which is not in its loss_names'):
        run()
    with pytest.raises(mibench.MibenchError, match="not in its loss_names"):
        check_model("sparse_net.Sparse")


def test_check_model_tries_an_adversary_on_known_subjects(tmp_path, monkeypatch):
    code = (ROOT / "examples/loss/my_loss.py").read_text("utf-8")
    detached = re.sub(r"(self\.subject_loss\(.*\))", r"\1.detach()", code)
    (tmp_path / "sound_adversary.py").write_text(code)
    (tmp_path / "detached_adversary.py").write_text(detached)
    monkeypatch.syspath_prepend(tmp_path)
    check_model("sound_adversary.MyLoss")
    with pytest.warns(UserWarning, match="this protocol trains on one subject"):
        study = tiny(tmp_path, "model=my_loss", "folds=[0]", "test_subjects=[1]")
        mibench.run(*study, config_dir=ROOT / "examples/loss")
    with pytest.raises(mibench.MibenchError, match="has no gradient"):
        check_model("detached_adversary.MyLoss")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.backbone=eegnet", "_target_:package.Class"),
        ("model.backbone.kernels=50", r"model\.backbone\.kernels=50 is not valid"),
        ("model.backbone.F1=8", "Did you mean f1"),
    ],
)
def test_a_wrong_backbone_is_refused_before_any_data_are_prepared(override, message, tmp_path):
    with pytest.raises(mibench.MibenchError, match=message):
        mibench.run(*tiny(tmp_path, "model=dann", override))
    assert not (tmp_path / "cache/trials").exists()
