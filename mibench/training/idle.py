"""Which training settings cannot change a method's result."""

from typing import Any

from mibench.models.build import given_weights, is_classical, model_class_of
from mibench.settings import Method

_OPTIMIZER = "optimizer lr weight_decay schedule min_lr plateau_patience"


def why_idle(method: Method, key: str) -> str | None:
    """What the setting `key`, such as `loss.alpha`, needs in order to act; None if it acts."""
    networks = [each for each in (method.model, *method.ensemble.also) if not is_classical(each)]
    section = key.partition(".")[0]
    for_any_model = key in ("loss.class_weights", "finetune.enabled")
    if not networks and section in ("loss", "trainer", "finetune") and not for_any_model:
        return "a network, not a classical model"
    for names, acts, need in _conditions(method, networks):
        if key in names and not acts:
            return need
    return None


def _conditions(
    method: Method, networks: list[dict[str, Any]]
) -> list[tuple[list[str], bool, str]]:
    """Settings, whether their condition holds, and that condition in words."""
    loss, trainer, finetune, augment = method.loss, method.trainer, method.finetune, method.augment
    weights = [given_weights(config) for config in networks]
    losses, uses_our_optimizer = _abilities(networks)
    is_min2net = method.model.get("_target_", "").startswith("mibench.models.min2net.")
    stops = trainer.patience is not None and trainer.monitor != "last"
    all_layers = not all(weights) or finetune.layers == "all"
    conditions = [
        ("loss", "beta1", "reconstruction" in losses, "a model with a reconstruction loss"),
        ("loss", "beta2", "metric" in losses, "a model with a metric loss"),
        ("model", "margin", not is_min2net or loss.beta2 > 0, "loss.beta2 above 0"),
        ("loss", "alpha", loss.rule == "alphagrad", "loss=alphagrad"),
        ("loss", "alpha", all_layers, "finetune.layers=all"),
        ("loss", "warmup_epochs equal_windows", loss.rule == "gradapprox", "loss=gradapprox"),
        ("trainer", _OPTIMIZER, uses_our_optimizer, "a model without its own configure_optimizers"),
        ("finetune", "lr", uses_our_optimizer, "a model without its own configure_optimizers"),
        ("trainer", "lr batch_size", not all(weights), "model.weights=null; else finetune's act"),
        (
            "trainer",
            "min_lr",
            trainer.schedule in ("plateau", "cosine"),
            "trainer.schedule=plateau or cosine",
        ),
        ("trainer", "plateau_patience", trainer.schedule == "plateau", "trainer.schedule=plateau"),
        ("trainer", "ties", trainer.monitor == "accuracy", "trainer.monitor=accuracy"),
        ("trainer", "patience", trainer.monitor != "last", "trainer.monitor=loss or accuracy"),
        ("trainer", "min_delta", stops, "early stopping by trainer.patience"),
        ("trainer", "min_epochs", stops or bool(trainer.callbacks), "early stopping"),
        ("trainer", "shuffle", not trainer.balanced, "trainer.balanced=false"),
        ("finetune", "lr batch_size", finetune.enabled or any(weights), "finetune.enabled=true"),
        (
            "finetune",
            "head_epochs max_epochs pretrain_on_target",
            finetune.enabled,
            "finetune.enabled=true",
        ),
        ("finetune", "head_epochs", all_layers, "finetune.layers=all"),
        ("finetune", "layers", any(weights), "model.weights"),
        ("augment", "n_segments", augment.recombine > 0, "augment.recombine above 0"),
        ("augment", "max_shift", augment.shift > 0, "augment.shift above 0"),
    ]
    return [
        ([f"{section}.{name}" for name in names.split()], acts, need)
        for section, names, acts, need in conditions
    ]


def _abilities(networks: list[dict[str, Any]]) -> tuple[set[str], bool]:
    """The losses that the networks may have, and whether any takes the configured optimizer."""
    if not networks:
        return set(), False

    from mibench.models.base import Network
    from mibench.training.extensions import makes_own_optimizer

    classes, losses = [model_class_of(config) for config in networks], set()
    for each in classes:
        if not issubclass(each, Network):
            continue
        losses |= set(each.loss_names)
        if each.losses is not Network.losses and not each.__module__.startswith("mibench."):
            losses |= {"reconstruction", "metric"}  # an instance may name more than its class
    return losses, not all(map(makes_own_optimizer, classes))
