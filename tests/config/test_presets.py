"""Every preset, shortened, on simulated data."""

import pytest

import mibench
from mibench.config import CONF_DIR, load_configs

SHORT = """dataset=simulated dataset.n_subjects=3 dataset.n_trials=10 test_subjects=[1] folds=[0]
trainer.max_epochs=1 trainer.min_epochs=0 finetune.max_epochs=1 tracking.enabled=false
preprocess.tmin=0 preprocess.channels=[C3,Cz,C4]"""
ONE_SECOND = "preprocess.tmax=1"
MIN2NET = f"protocol=subject_dependent {ONE_SECOND}"
# What else each needs to fit three small subjects, and how many cells it then has.
PRESETS = {
    "min2net_latent": (f"protocol.n_folds=2 {ONE_SECOND}", 8),
    "min2net_beta_grid": (MIN2NET, 27),
    "min2net_margin": (MIN2NET, 6),
    "min2net_baselines": ("protocol=subject_dependent", 6),
    "alphagrad": ("protocol=subject_dependent", 11),
    "eegsym": ("protocol.pretrain=[{dataset:simulated,seed:1,n_subjects:1,n_trials:10}]", 4),
    "wmb": ("preprocess.tmax=2", 13),
    "wmb_structure": ("preprocess.tmax=1.8 dataset.n_subjects=2", 24),
    "wmb_pruning": (f"dataset.n_subjects=5 {ONE_SECOND}", 12),
    "sfcnn": ("dataset.n_trials=20", 8),
    "recommended": (f"protocol=multi_source {ONE_SECOND}", 1),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(file.stem for file in CONF_DIR.glob("experiment/*.yaml")))
def test_a_preset_runs(name, tmp_path):
    extra, n_cells = PRESETS[name]
    scores = mibench.run(
        f"experiment={name}", *SHORT.split(), *extra.split(), f"output_dir={tmp_path}"
    )
    assert len(scores) == n_cells and scores["accuracy"].between(0, 1).all()
    assert n_cells == 1 or list(tmp_path.glob("sweeps/*/*.tex"))


def test_the_sfcnn_tables_ask_for_ivas_true_labels():
    assert all(config.dataset["true_labels"] for config, _ in load_configs(["experiment=sfcnn"]))
    ((alone, _),) = load_configs(["model=sfcnn", "dataset=bci_iii_iva"])
    assert not alone.dataset["true_labels"]
