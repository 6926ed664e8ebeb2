import numpy as np
import pandas as pd
import pytest
from torch import nn

from mibench.cli import main
from mibench.config import load_config
from mibench.errors import MibenchError
from mibench.models.base import Network
from mibench.report.complexity import count_macs, input_shape, measure


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("mibench.report.complexity.N_TIMINGS", 3)
    places = [f"output_dir={tmp_path}", f"data_dir={tmp_path / 'data'}"]

    def complexity(overrides, status=0):
        assert (
            main(["complexity", "-m", *overrides.split(), *places, "--to", str(tmp_path)]) == status
        )
        assert not (tmp_path / "data").exists()
        return pd.read_csv(tmp_path / "complexity.csv").set_index("Model")

    return complexity


def test_min2net_costs_what_its_layers_add_up_to(run):
    row = run("model=min2net dataset=openbmi").loc["MIN2Net"]
    by_hand = 20 * 20 * 64 * 400 + 20 * 10 * 32 * 100 + 250 * 20 + 20 * 2
    assert row["Parameters"] == row["Published parameters"] == 55_232
    assert row["MACs (M)"] == pytest.approx(by_hand / 1e6)
    assert row["Latency (ms)"] > 0
    assert np.isnan(row["Density"])


def test_pruned_wmb_costs_what_its_backbone_does(run):
    table = run("model=wmb dataset=bci_iv_2a_4class model.keep=1,null")
    temporal, spatial = 16 * 64 * 22 * 1126, 32 * 22 * 1126
    branch = 32 * 16 * 141 + 32 * 32 * 141 + 32 * 17 * 4
    expected = [temporal + spatial + n_branches * branch for n_branches in (1, 8)]
    assert (1e6 * table["MACs (M)"]).tolist() == pytest.approx(expected)
    assert table["Parameters"].tolist() == [5_604 + 1, 32_072]
    assert table["Published MACs (M)"].iloc[0] == 27.33
    assert table["Published parameters note"].iloc[1] == "other architecture"


def test_an_lstm_is_counted():
    class Recurrent(Network):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(5, 7, batch_first=True)

        def forward(self, x):
            return self.lstm(x.mT)[0]

    assert count_macs(Recurrent(), np.ones((1, 5, 11), np.float32)) == 11 * 4 * 7 * (5 + 7)


def test_an_ensemble_costs_all_its_members():
    one, six = (
        measure(load_config(["model=sfcnn", *more]))
        for more in ([], ["ensemble.seeds=2", "ensemble.folds=3"])
    )
    assert (six.parameters, six.macs) == (6 * one.parameters, 6 * one.macs)


def test_density_needs_a_stored_run_with_the_same_settings(run, tmp_path):
    tiny = "model=sfcnn dataset.n_subjects=1 dataset.n_trials=20 trainer.max_epochs=1 folds=[0]"
    assert main([*tiny.split(), "tracking.enabled=false", f"output_dir={tmp_path}"]) == 0
    (scores,) = map(pd.read_csv, tmp_path.glob("runs/*/scores.csv"))
    stored, other = (row for _, row in run(f"{tiny} model.dropout=0.5,0.1").iterrows())
    assert stored["Density"] == pytest.approx(1e6 * scores.accuracy[0] / stored["Parameters"])
    assert "simulated data" in stored["Marks"]
    assert np.isnan(other["Density"])


def test_a_classical_model_is_timed_and_a_failure_spares_the_rest(run):
    table = run("model=csp,wmb protocol=loso", status=1)
    assert table["Latency (ms)"]["CSP"] > 0
    assert np.isnan(table["Parameters"]["CSP"])
    assert table["Marks"]["WMB"] == "failed"


def test_an_unknown_shape_is_not_downloaded(tmp_path):
    config = load_config(["dataset=openbmi", "preprocess.channels=null", f"data_dir={tmp_path}"])
    with pytest.raises(MibenchError, match=r"preprocess\.channels"):
        input_shape(config)
