"""The choice of a device, and what a step does on one. GPUs are simulated."""

import os
from collections import Counter

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from fitting import fit, task_of
from gpus import BUSY, NO_KERNEL, install_gpus, install_nvidia_smi
from networks import NETWORKS, small_problem
from studies import not_on_windows, tiny
from torch.optim import optimizer as torch_optimizer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mibench.config import load_config
from mibench.errors import DivergedError, MibenchError
from mibench.models.build import build_model
from mibench.runs.execute import check_launcher
from mibench.settings import Trainer
from mibench.training import _devices, _feed
from mibench.training.augment import Augmenter
from mibench.training.batches import TrainingBatches
from mibench.training.checks import check_method
from mibench.training.fit import make_rule
from mibench.training.selection import EpochSelector, make_optimizer

ONE_FOLD = ["subjects=[1]", "folds=[0]"]
META = torch.device("meta")


def claimed(**settings):
    return str(_devices.claim_device(Trainer(**settings)))


@not_on_windows("job arrays do not work on Windows")
def test_the_device_is_checked_where_the_fold_runs(command, tmp_path, monkeypatch):
    install_gpus(monkeypatch)
    on_cluster = load_config(["trainer.accelerator=cuda", "launcher=submitit_local"])
    check_launcher(on_cluster)
    check_method(on_cluster, task_of(), False)
    status, _, err = command(*tiny(tmp_path, *ONE_FOLD, "trainer.accelerator=cuda"))
    assert status and "no CUDA device" in err
    with pytest.raises(MibenchError, match="bf16-mixed"):
        fit("trainer.precision=16-mixed")
    fitted = fit("trainer.max_epochs=1")
    assert (fitted.device, fitted.notes) == ("cpu", [])


@pytest.mark.parametrize(
    ("faults", "expected"), [([None, None], [0, 1, 0, 1]), ([NO_KERNEL, None, BUSY], [1, 1, 1, 1])]
)
def test_workers_are_dealt_to_the_usable_gpus(faults, expected, monkeypatch, tmp_path):
    tried = install_gpus(monkeypatch, *faults)
    monkeypatch.setattr(_devices.tempfile, "gettempdir", lambda: tmp_path)
    seats, take_seat = [], _devices._seat.__wrapped__

    def as_a_new_worker():
        seats.append(take_seat())
        return seats[-1]

    monkeypatch.setattr(_devices, "_seat", as_a_new_worker)
    placed = [claimed()]
    assert tried == ([0, 1, 2] if faults[0] else [0])
    placed += [claimed() for _ in range(3)]
    assert placed == [f"cuda:{index}" for index in expected]
    seats[1][1].release()
    assert claimed() == "cuda:1" and seats[-1][0] == 1


def test_mps_is_taken_only_when_asked_for(monkeypatch):
    install_gpus(monkeypatch)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert (claimed(accelerator="mps"), claimed()) == ("mps", "cpu")


@pytest.mark.parametrize(("fault", "remedy"), [(NO_KERNEL, "older CUDA"), (BUSY, "GPU is free")])
def test_an_unusable_gpu_is_refused_before_any_data(fault, remedy, command, tmp_path, monkeypatch):
    install_gpus(monkeypatch, fault)
    for setting in ("trainer.accelerator=cuda", "trainer.precision=16-mixed"):
        status, _, err = command(*tiny(tmp_path, setting))
        assert status and "cannot use cuda:0 (Card 0)" in err and remedy in err
    assert not list(tmp_path.iterdir())


def test_auto_passes_over_an_unusable_gpu_and_says_so(command, tmp_path, monkeypatch):
    install_gpus(monkeypatch, NO_KERNEL)
    status, out, err = command(*tiny(tmp_path, *ONE_FOLD))
    before, _, after = out.partition("[1/1]")
    assert status == 0, err
    assert "Device: cpu" in before and "no kernel image" in before and "older CUDA" in before
    assert "mibench doctor" in after
    assert "Device" not in command(*tiny(tmp_path, *ONE_FOLD))[1]  # nothing is left to train


def test_a_usable_gpu_is_named(monkeypatch):
    install_gpus(monkeypatch, None)
    assert _devices.describe_choice(Trainer()) == "cuda:0 (Card 0)"


@pytest.mark.parametrize(("cuda", "remedy"), [(None, "install a CUDA build"), ("13.0", "driver")])
def test_the_owner_of_a_gpu_that_pytorch_cannot_see_is_told(cuda, remedy, monkeypatch):
    install_gpus(monkeypatch)
    install_nvidia_smi(monkeypatch, b"GeForce RTX 3060\r\nTesla T4\r\n")
    monkeypatch.setattr(torch.version, "cuda", cuda)
    (note,) = _devices.fallback_notes(Trainer())
    assert "(GeForce RTX 3060)" in note and remedy in note
    assert not _devices.fallback_notes(Trainer(accelerator="cpu"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert not _devices.fallback_notes(Trainer())


class Traffic(TorchDispatchMode):
    """Counts the operations that copy to or from `meta`, wait for it, or mix it with the host."""

    def __init__(self):
        super().__init__()
        self.found = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name, kwargs = operation.overloadpacket.__name__, kwargs or {}
        given = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        if name == "_local_scalar_dense" and given[0].is_meta:
            self.found["wait"] += 1
            return 1
        if name == "_to_copy" and given[0].is_meta and kwargs.get("device", META) != META:
            self.found["wait"] += 1
            return torch.ones(given[0].shape, dtype=given[0].dtype)
        result = operation(*args, **kwargs)  # `meta` refuses shapes that depend on values
        made = [each for each in tree_leaves(result) if torch.is_tensor(each)]
        # A kernel takes a scalar on the host as an argument, without a copy.
        is_copy = name in ("_to_copy", "copy_")
        on_host = [each for each in given if each.is_cpu and (each.ndim or is_copy)]
        if on_host and any(each.is_meta for each in given + made):
            self.found["copy" if is_copy else f"{name} mixes devices"] += 1
        return result


class Constructors(torch.overrides.TorchFunctionMode):
    """`torch.tensor` copies from the host too, but the dispatcher does not see that on `meta`."""

    def __init__(self, found):
        super().__init__()
        self.found = found

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor) and result.is_meta:
            self.found["copy"] += 1
        return result


def traffic_of(work):
    with Traffic() as traffic, Constructors(traffic.found):
        work()
    return dict(traffic.found)


def test_the_counter_sees_each_kind_of_traffic():
    there, here = torch.ones(2, 2, device=META), torch.ones(2, 2)
    assert traffic_of(lambda: (here.to(META), there.new_tensor([1.0]))) == {"copy": 2}
    assert traffic_of(lambda: (there.sum().item(), there.cpu())) == {"wait": 2}
    assert traffic_of(lambda: there @ here) == {"mm mixes devices": 1}


@pytest.fixture
def roomy(monkeypatch):
    monkeypatch.setattr(_feed, "free_memory", lambda _: 2**40)


# WMB sorts each batch by subject, and TSMNet by session, so they must wait for those numbers.
@pytest.mark.parametrize("name", [each for each in NETWORKS if each not in ("wmb", "tsmnet")])
def test_a_step_neither_copies_nor_waits(name, roomy, monkeypatch):
    monkeypatch.setattr(torch_optimizer, "_get_fused_kernels_supported_devices", lambda: ["meta"])
    config, task = small_problem(name)
    network = build_model(config.model, task.shape).to(META).train()
    augmenter = Augmenter(config.augment, task.shape, task.classes)
    unlabelled = task.unlabelled if network.trains_on_unlabelled else None
    batches = TrainingBatches(
        task.train, config.trainer, network.transform, augmenter, 0, unlabelled
    )
    optimizer = make_optimizer(network, config.trainer)
    network.prepare_training(make_rule(network, config.loss), optimizer)
    with _feed.kept_on(META, batches.feeds):
        epoch = iter(batches)
        # The positions of the whole epoch's trials go with its first batch.
        assert traffic_of(lambda: next(epoch)) == {"copy": len(batches.feeds)}
        assert traffic_of(lambda: network.training_step(next(epoch))) == {}


def test_validation_waits_only_at_its_end(roomy):
    config, task = small_problem("min2net")
    network = build_model(config.model, task.shape).to(META)
    network.rule = make_rule(network, config.loss)
    selection = EpochSelector(network, [task.train.take(slice(4))] * 3, config.trainer)
    with _feed.kept_on(META, [selection.held_out.feed]):
        assert traffic_of(selection._validate) == {"copy": 1, "wait": 2}


@pytest.mark.parametrize("model", ["min2net trainer.balanced=true", "dann", "dann augment.shift=1"])
def test_kept_trials_train_exactly_as_gathered_ones(model, monkeypatch):
    settings = f"model={model} trainer.max_epochs=2 trainer.batch_size=6"
    gathered, keep_on, kept = fit(settings), _feed.Feed.keep_on, []
    monkeypatch.setattr(_feed, "free_memory", lambda _: 2**40)
    monkeypatch.setattr(_feed, "CHUNK", 5)
    monkeypatch.setattr(_feed.Feed, "keep_on", lambda *given: kept.append(keep_on(*given)))
    assert fit(settings).history == gathered.history
    assert len(kept) == (3 if model == "dann" else 2)


def test_trials_stay_on_the_host_unless_they_fit(monkeypatch):
    train = task_of().train
    large, small = _feed.Feed(train), _feed.Feed(train.take(slice(2)))
    monkeypatch.setattr(_feed, "free_memory", lambda _: 2 * train.inputs().nbytes)
    with _feed.kept_on(META, [large, small]):
        assert large.kept is None and small.kept.inputs.is_meta
    assert small.kept is None

    def exhausted(*_, **__):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(torch.Tensor, "new_empty", exhausted)
    with _feed.kept_on(META, [small]):
        (batch,) = small.batches([np.array([1])])
    np.testing.assert_array_equal(batch.inputs, train.inputs()[[1]])


@pytest.mark.parametrize("fails", [False, True])
def test_deterministic_mode_ends_with_the_fit(fails, monkeypatch):
    def flags():
        mode, workspace = torch.get_deterministic_debug_mode(), "CUBLAS_WORKSPACE_CONFIG"
        return mode, torch.backends.cudnn.benchmark, os.environ.get(workspace)

    class AsOnCuda(lightning.Trainer):
        def __init__(self, **options):
            super().__init__(**options | {"deterministic": "warn"})
            during.append(flags())

    during = []
    monkeypatch.setattr(lightning, "Trainer", AsOnCuda)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    if fails:
        with pytest.raises(DivergedError):
            fit("trainer.max_epochs=2 trainer.lr=1e30")
    else:
        fit("trainer.max_epochs=1")
    assert during == [(1, False, ":4096:8")] and flags() == (0, True, None)
