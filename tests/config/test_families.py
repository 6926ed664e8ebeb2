"""A run's settings follow what its files declare, and not what the files are called."""

import shutil

import pytest

from mibench.config import CONF_DIR, load_config
from mibench.errors import MibenchError


def write(folder, name, text):
    file = folder / f"{name}.yaml"
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(f"# @package _global_\n{text}\n")


@pytest.mark.parametrize(
    "line",
    [
        "model=eegnet dataset=p300",
        "model=deep_convnet dataset=high_gamma recipe=wmb",
        "model=min2net dataset=openbmi_3class",
        "model=eegsym dataset=physionet_fists_feet protocol=transfer",
    ],
)
def test_copies_of_the_files_compose_to_the_same_settings(line, tmp_path):
    model, dataset, *others = line.split()
    for group, name in (model.split("="), dataset.split("=")):
        (tmp_path / group).mkdir()
        shutil.copy(CONF_DIR / group / f"{name}.yaml", tmp_path / group / "mine.yaml")
    copied = load_config(["model=mine", "dataset=mine", *others], tmp_path)
    original = load_config(line.split())
    assert copied.model_dump(exclude={"names"}) == original.model_dump(exclude={"names"})


@pytest.mark.parametrize("dataset", ["physionet_fists_feet", "openbmi_3class"])
def test_another_task_of_the_same_recordings_gets_their_variant(dataset):
    steps = load_config(["model=eegsym", f"dataset={dataset}"]).preprocess
    assert steps == load_config(["model=eegsym", "dataset=physionet"]).preprocess.model_copy(
        update={"bad_trials": steps.bad_trials}
    )
    assert steps.notch == 60


def test_the_notch_follows_the_stated_mains(caplog):
    files = ["dataset=files", "dataset.path=."]
    assert load_config([*files, "model=eegsym"]).preprocess.notch == 50
    assert load_config([*files, "model=eegsym", "line_freq=60"]).preprocess.notch == 60
    assert not caplog.text
    assert load_config([*files, "line_freq=60"]) == load_config(files)
    assert "line_freq is unused" in caplog.text


def test_own_variants_keep_to_their_names(tmp_path):
    write(tmp_path, "variant/dataset/eegsym/physionet", "seed: 7")
    write(tmp_path, "model/derived", "defaults: [eegnet]")
    write(tmp_path, "variant/model/min2net/derived", "seed: 8")
    own = load_config(["model=eegsym", "dataset=physionet"], tmp_path)
    assert own.seed == 7
    assert own.preprocess == load_config(["model=eegsym", "dataset=physionet"]).preprocess
    assert load_config(["model=eegsym", "dataset=physionet_fists_feet"], tmp_path).seed != 7
    derived = load_config(["model=derived"], tmp_path)
    assert (derived.seed, derived.trainer.lr) == (8, 1e-3)


def test_a_family_must_be_names(tmp_path):
    write(tmp_path, "model/mine", "defaults: [eegnet]\nfamily: {model: eegnet}")
    with pytest.raises(MibenchError, match="not a name or a list of names"):
        load_config(["model=mine"], tmp_path)
