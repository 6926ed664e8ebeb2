"""A network that trains on unlabelled test signals gets those, and never their labels."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from fitting import TRIALS, fit, task_of
from lightning.pytorch.utilities import move_data_to_device
from studies import ROOT, noise_trials, only_run, tiny
from torch import nn
from torch.nn import functional

import mibench
from mibench._identity.model_spec import specs_of
from mibench.config import load_config
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.models.adaptation import coral_loss, reverse_gradient
from mibench.models.base import Batch, Network
from mibench.models.build import build_model
from mibench.protocols import make_protocol
from mibench.runs import study
from mibench.training.checks import check_method
from mibench.training.fold import fit_decoder
from mibench.training.selection import EpochSelector
from mibench.training.task import Task

MARK = "trained on unlabelled test signals"
EEGNET = "mibench.models.eegnet.EEGNet"


class Power(nn.Module):
    def __init__(self, n_chans, n_classes):
        super().__init__()
        self.mix = nn.Linear(n_chans, 1)
        self.head = nn.Sequential(nn.BatchNorm1d(1, affine=False), nn.Linear(1, n_classes))

    def forward(self, x):
        return self.head(self.mix(x.var(-1).log()))


class Watcher(Network):
    """Keeps each batch, with the progress and the mode in which it came."""

    def __init__(self, n_chans, n_times, n_classes, n_train_subjects, declares=True):
        super().__init__()
        self.trains_on_unlabelled, self.n_subjects, self.seen = declares, n_train_subjects, []
        self.base, self.top = nn.Flatten(), nn.Identity()
        self.final_layer = nn.Linear(n_chans * n_times, n_classes)

    def losses(self, batch, wanted):
        self.seen.append((batch, self.training_progress, self.training))
        return super().losses(batch, wanted)


class NeedsUnlabelled(Watcher):
    def losses(self, batch, wanted):
        self(batch.unlabelled)
        return super().losses(batch, wanted)


class NeedsKnownSubjects(Watcher):
    def losses(self, batch, wanted):
        functional.one_hot(batch.domains, self.n_subjects)
        return super().losses(batch, wanted)


def method_of(model, overrides=""):
    return load_config(["model=braindecode", *overrides.split()]).model_copy(
        update={"model": model}
    )


def watch(protocol, overrides="", **settings):
    model = {"_target_": f"{__name__}.Watcher", **settings}
    method = method_of(model, f"trainer.max_epochs=2 {overrides}")
    return fit_decoder(method, task_of(protocol), 0).decoder.members[0].model


def arrays(fitted):
    return fitted.decoder.members[0].model.arrays()


def test_the_coral_loss_of_a_hand_worked_case():
    source = torch.tensor([[1.0, 0], [3, 4]])  # its covariance is [[2, 4], [4, 8]]
    target = torch.tensor([[0.0, 5], [1, 5], [2, 5]])  # and its [[1, 0], [0, 0]]
    assert coral_loss(source, target).item() == pytest.approx((1 + 16 + 16 + 64) / 16)
    assert coral_loss(source, target[:1]).isfinite()


def test_the_reversal_keeps_the_values_and_turns_the_gradient():
    x = torch.tensor([1.0, -2.0], requires_grad=True)
    y = reverse_gradient(x, 0.25)
    y.square().sum().backward()
    assert y.tolist() == [1, -2] and x.grad.tolist() == [-0.5, 1]


@pytest.mark.parametrize(("progress", "scale"), [(0, 0), (0.1, 0.462117), (1, 0.999909)])
def test_dann_follows_its_schedule(progress, scale):
    network = build_model(load_config(["model=dann"]).model, task_of().shape)
    network.discriminator, network.training_progress = nn.Identity(), progress
    source = torch.zeros(1, 1, requires_grad=True)
    loss = network.domain_loss(source, torch.zeros(3, 1))
    loss.backward()
    assert loss.item() == pytest.approx(math.log(2))
    assert source.grad.item() == pytest.approx(-scale / 4, abs=1e-6)


def test_a_batch_has_three_items_and_keeps_its_unlabelled_trials():
    plain = Batch(*torch.zeros(3, 2))
    batch = plain.with_unlabelled(torch.ones(5))._replace(labels=torch.ones(2))
    assert plain.unlabelled is None and len(batch) == 3
    assert move_data_to_device(batch, torch.device("meta")).unlabelled.is_meta


@pytest.mark.parametrize(
    ("protocol", "overrides"),
    [("loso", "augment.shift=1"), ("subject_dependent", "trainer.gradient_clip_val=1")],
)
def test_only_training_batches_hold_the_test_signals(protocol, overrides):
    test = make_protocol({"name": protocol}).split(TRIALS)[0].test
    seen = watch(protocol, overrides).seen
    drawn = torch.cat([batch.unlabelled for batch, _, training in seen if training])
    assert set(drawn[:, 0, 0].tolist()) <= set(TRIALS.signals[test, 0, 0].tolist())
    assert len(drawn.unique(dim=0)) > len(test) / 2
    assert {batch.unlabelled for batch, _, training in seen if not training} == {None}
    assert {batch.unlabelled for batch, *_ in watch(protocol, declares=False).seen} == {None}


def test_the_task_holds_no_test_label_and_no_rejected_trial():
    split = make_protocol({"name": "loso"}).split(TRIALS)[0]
    trials = noise_trials(rejected=np.arange(len(TRIALS)) == split.test[0])
    unlabelled = Task.from_split(trials, replace(split, test=split.test[::-1])).unlabelled
    assert set(unlabelled.labels) == {-1} and list(unlabelled.rows) == list(split.test[1:])


def test_the_progress_rises_evenly_to_one():
    network = watch("loso", "trainer.batch_size=40")
    steps = [progress for _, progress, training in network.seen if training]
    assert steps == pytest.approx(np.arange(len(steps)) / len(steps))
    assert network.training_progress == 1


@pytest.mark.parametrize("protocol", ["loso", "multi_source", "subject_dependent"])
def test_domains_count_the_training_subjects(protocol):
    split, network = make_protocol({"name": protocol}).split(TRIALS)[0], watch(protocol)
    owner = dict(zip(TRIALS.signals[:, 0, 0].tolist(), TRIALS.subject, strict=True))
    pairs = {
        (owner[trial[0, 0].item()], domain.item())
        for batch, *_ in network.seen
        for trial, domain in zip(batch.inputs, batch.domains, strict=True)
    }
    trained = set(TRIALS.subject[split.train])
    assert network.n_subjects == len(trained)
    assert sorted(n for name, n in pairs if name in trained) == list(range(len(trained)))
    assert {n for name, n in pairs if name not in trained} == (
        {-1} if protocol == "loso" else set()
    )
    loss = network.subject_loss(torch.zeros(2, 4), torch.tensor([3, -1]))
    assert loss.item() == pytest.approx(math.log(4) / 2)


@pytest.mark.parametrize(
    ("name", "backbone"),
    [
        ("dann", EEGNET),
        ("coral", "mibench.models.min2net.MIN2Net"),
        ("dann", "mibench.models.sfcnn.SFCNN"),
        ("coral", f"{__name__}.Power"),
    ],
)
def test_with_a_weight_of_zero_it_trains_as_its_backbone(name, backbone):
    shared = "trainer.max_epochs=2 loss.class_weights=true augment.shift=0.5"
    plain = arrays(fit_decoder(method_of({"_target_": backbone}, shared), task_of(), 0))
    for weight in (0, 1):
        own = f"model={name} model.backbone._target_={backbone} loss.weights.domain={weight}"
        wrapped = arrays(fit(f"{own} {shared}"))
        same = all(np.array_equal(plain[key], wrapped[f"backbone.{key}"]) for key in plain)
        assert same == (weight == 0)


@pytest.mark.parametrize(("name", "weight"), [("dann", 1), ("coral", 10)])
def test_it_reduces_a_planted_shift(name, weight):
    trials = noise_trials(4, 100)
    tested = trials.subject == "1"
    trials.signals[:, ::2] *= 1 + 0.4 * trials.labels[:, None, None]
    # Two channels tell the class. In the tested subject, one is stronger and varies more.
    trials.signals[tested, 2] *= np.random.default_rng(0).lognormal(0.4, 0.4, (100, 1))

    def shift(weight):
        settings = f"model={name} model.backbone._target_={__name__}.Power trainer.lr=0.02 "
        settings += "trainer.schedule=cosine "
        settings += "trainer.max_epochs=40 trainer.monitor=last validation=if_needed "
        fitted = fit(f"{settings} loss.weights.domain={weight}", task_of("loso", trials))
        network = fitted.decoder.members[0].model.eval()
        features = network.embed(torch.tensor(trials.signals)).detach().numpy()
        source, target = features[~tested], features[tested]
        means = np.linalg.norm(source.mean(0) - target.mean(0)) / source.std(0).mean()
        spreads = np.linalg.norm(np.cov(source.T) - np.cov(target.T)) / source.var(0).mean()
        assert abs(np.corrcoef(source[:, 0], trials.labels[~tested])[0, 1]) > 0.8
        return means if name == "dann" else spreads

    assert shift(weight) < shift(0) / 3


def test_an_interrupted_training_ends_as_an_undisturbed_one(tmp_path, monkeypatch):
    settings, task = "model=dann trainer.max_epochs=3 trainer.checkpoint_minutes=0", task_of("loso")
    settings += " trainer.monitor=last"
    whole, end_epoch = arrays(fit(settings, task)), EpochSelector._end_epoch

    def interrupt(self, trainer):
        if len(self.history) == 2:
            raise InterruptedError
        end_epoch(self, trainer)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(EpochSelector, "_end_epoch", interrupt)
        fit(settings, task, workspace=tmp_path)
    np.testing.assert_equal(arrays(fit(settings, task, workspace=tmp_path)), whole)


@pytest.mark.parametrize(
    "overrides",
    [
        "model=dann protocol=loso search={n_hidden:[4,8]} ensemble.folds=2 augment.mirror=0.5",
        # Only the first stage trains, which all three runs could take from their cache.
        "model=coral protocol=calibration protocol.n_trials=0 finetune.enabled=true",
    ],
)
def test_test_signals_reach_the_weights_and_test_labels_do_not(overrides, tmp_path, monkeypatch):
    def weights(trials):
        monkeypatch.setattr(study, "load_config_trials", lambda config: trials)
        before = set(tmp_path.glob("runs/*"))
        fixed = "test_subjects=[2] trainer.max_epochs=2 tracking.enabled=false"
        mibench.run(*f"{overrides} {fixed} output_dir={tmp_path}".split())
        (run,) = set(tmp_path.glob("runs/*")) - before
        return [file.read_bytes() for file in sorted(run.glob("folds/2_0/decoder/*.safetensors"))]

    labels, signals = TRIALS.labels.copy(), TRIALS.signals.copy()
    labels[60:80], signals[60:80] = 1 - labels[60:80], 3 * signals[60:80]
    original = weights(TRIALS)
    assert original and weights(noise_trials(labels=labels, identity="labels")) == original
    assert weights(noise_trials(signals=signals, identity="signals")) != original


def test_the_run_is_marked_and_its_decoder_has_seen_the_test_trials(tmp_path):
    from mibench.deploy.predict import depends_on_batch

    settings = ["model=dann", "protocol=loso", "test_subjects=[1]"]
    mibench.run(*tiny(tmp_path / "a", *settings, "fit_all=true"))
    run = only_run(tmp_path / "a")
    described = json.loads((run / "run.json").read_text("utf-8"))
    assert MARK in described["marks"] and "fit_all has no test signals" in str(described["notes"])
    assert json.loads((run / "folds/1_0/fold.json").read_text("utf-8"))["marks"] == [MARK]
    decoders = {file.parent: Decoder.load(file.parent) for file in run.rglob("decoder.json")}
    decoder = decoders.pop(folder := run / "folds/1_0/decoder")
    assert decoder.provenance["marks"] == [MARK] and not depends_on_batch(decoder)
    assert [each.provenance.get("marks") for each in decoders.values()] == [None]
    with pytest.raises(MibenchError, match="would leak"):
        mibench.run(*tiny(tmp_path / "b", *settings, f"model.weights={folder}"))

    description = json.loads((folder / "decoder.json").read_text("utf-8"))
    del description["shape"]["n_train_subjects"]
    (folder / "decoder.json").write_text(json.dumps(description))
    assert Decoder.load(folder).shape.n_train_subjects == 1


def test_the_facts_include_the_backbone_and_what_the_constructor_sets():
    (spec,) = specs_of(load_config(["model=dann"]))
    assert spec.title == "DANN (EEGNet)" and spec.built_ins == ["DANN", "EEGNet"]
    assert "ganin2016" in spec.citations[0] and spec.citations[1] == "lawhern2018"
    for declares in (True, False):
        method = method_of({"_target_": f"{__name__}.Watcher", "declares": declares})
        assert specs_of(method, None, task_of().shape)[0].trains_on_unlabelled == declares


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("NeedsUnlabelled", "batch.unlabelled is None"),
        ("NeedsKnownSubjects", "batch.domains is -1"),
        ("model.backbone._target_=mibench.models.tsmnet.TSMNet", "adapts to the test signals"),
        ("+model.backbone.f2=4", "EEGNet has no setting f2"),
        ("loss=gradapprox", "gets no unlabelled trials"),
    ],
)
def test_mistakes_are_refused_before_training(given, message):
    own = {"_target_": f"{__name__}.{given}"}
    method = load_config(["model=dann", given]) if "=" in given else method_of(own)
    with pytest.raises(MibenchError, match=message):
        check_method(method, task_of("loso"), pretrained=False)


def test_the_manual_s_example_trains(command, tmp_path):
    manual = (ROOT / "docs/reference/components.md").read_text("utf-8")
    for name, text in re.findall(r"```\w+\n# (mine/\S+)\n(.*?)```", manual, re.DOTALL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    settings = tiny(tmp_path, "model=adaptive", "protocol=loso", "test_subjects=[1]")
    assert command("--config-dir", str(tmp_path / "mine"), *settings)[0] == 0
    assert "train_domain" in (only_run(tmp_path) / "folds/1_0/history.csv").read_text("utf-8")
    transfer = ["protocol=transfer", "protocol.pretrain=[{dataset:simulated,seed:1}]"]
    settings = tiny(tmp_path, "model=adaptive", *transfer)
    refused = command("--config-dir", str(tmp_path / "mine"), *settings)
    assert "depends on n_train_subjects" in str(refused)
