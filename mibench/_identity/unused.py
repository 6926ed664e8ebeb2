"""The training settings that a method does not use. All that no condition names are used."""

from collections.abc import Iterator

from mibench._identity.model_spec import ModelSpec
from mibench.models.build import given_weights
from mibench.settings import Method

Condition = tuple[list[str], bool, str]  # some keys, whether they are used, and what that needs


def unused_settings(variants: list[Method], traits: list[ModelSpec]) -> dict[str, str]:
    """The keys that none of a search's `variants` uses, each with what it needs.

    `traits` are those of the model, and then of the members of `ensemble.also`.
    """
    first, *others = (unmet(_conditions(method, traits)) for method in variants)
    return {key: need for key, need in first.items() if all(key in each for each in others)}


def needs_validation(method: Method, traits: list[ModelSpec]) -> bool:
    """Whether anything is chosen on, or steered by, validation trials."""
    if method.search or method.ensemble.folds > 1:
        return True
    trainer = method.trainer
    watched = trainer.callbacks or method.loss.rule == "gradapprox"
    chooses = bool(trainer.max_epochs and (trainer.monitor != "last" or watched))
    return any(each.validates or (each.network and chooses) for each in traits)


def unmet(conditions: Iterator[Condition]) -> dict[str, str]:
    needs: dict[str, str] = {}
    for names, is_used, need in conditions:
        if not is_used:
            needs = dict.fromkeys(names, need) | needs
    return needs


def keys(section: str, names: str) -> list[str]:
    return [f"{section}.{name}" for name in names.split()]


def _all_but(method: Method, section: str, names: str = "") -> list[str]:
    fields = type(getattr(method, section)).model_fields
    return [f"{section}.{name}" for name in fields if name not in names.split()]


def _conditions(method: Method, traits: list[ModelSpec]) -> Iterator[Condition]:
    augment, networks = method.augment, [each for each in traits if each.network]
    learning = _all_but(method, "loss", "class_weights rule")
    learning += _all_but(method, "finetune", "enabled")
    yield learning + _all_but(method, "trainer"), bool(networks), "a network, not a classical model"
    trains = method.trainer.max_epochs > 0
    yield learning + _all_but(method, "trainer", "max_epochs"), trains, "trainer.max_epochs above 0"

    yield keys("augment", "n_segments"), augment.recombine > 0, "augment.recombine above 0"
    yield keys("augment", "max_shift"), augment.shift > 0, "augment.shift above 0"
    augments = any([augment.eegsym, augment.recombine, augment.shift, augment.mirror])
    varies = bool(networks) or augments or len(traits) > 1
    yield keys("ensemble", "seeds"), varies, "a model that depends on its seed"
    for name, other in traits[0].requires.items():
        section, _, key = other.partition(".")
        value = dict(getattr(method, section)).get(key)
        yield keys("model", name), bool(value), f"{other} above 0"
    nothing_chosen = "a method that chooses no epoch or setting, as with trainer.monitor=last"
    yield ["validation"], not needs_validation(method, traits), nothing_chosen
    yield from _losses(method, networks)
    yield from _trainer(method, networks)
    yield from _stages(method, traits)


def _losses(method: Method, networks: list[ModelSpec]) -> Iterator[Condition]:
    loss, losses = method.loss, {name for each in networks for name in each.losses}
    yield keys("loss", "beta1"), "reconstruction" in losses, "a model with a reconstruction loss"
    yield keys("loss", "beta2"), "metric" in losses, "a model with a metric loss"
    yield keys("loss", "alpha"), loss.rule == "alphagrad", "loss=alphagrad"
    yield keys("loss", "warmup_epochs equal_windows"), loss.rule == "gradapprox", "loss=gradapprox"


def _trainer(method: Method, networks: list[ModelSpec]) -> Iterator[Condition]:
    trainer, schedule = method.trainer, method.trainer.schedule
    optimizer = keys("trainer", "optimizer lr weight_decay schedule min_lr plateau_patience")
    takes_ours = not all(each.own_optimizer for each in networks)
    yield [*optimizer, "finetune.lr"], takes_ours, "a model without its own configure_optimizers"
    has_floor = schedule in ("plateau", "cosine")
    yield keys("trainer", "min_lr"), has_floor, "trainer.schedule=plateau or cosine"
    yield keys("trainer", "plateau_patience"), schedule == "plateau", "trainer.schedule=plateau"
    yield keys("trainer", "ties"), trainer.monitor == "accuracy", "trainer.monitor=accuracy"
    yield keys("trainer", "patience"), trainer.monitor != "last", "trainer.monitor=loss or accuracy"
    stops = trainer.patience is not None and trainer.monitor != "last"
    yield keys("trainer", "min_delta"), stops, "early stopping by trainer.patience"
    yield keys("trainer", "min_epochs"), stops or bool(trainer.callbacks), "early stopping"
    plain = not all(each.adapts for each in networks)
    yield keys("trainer", "shuffle balanced"), plain, "a network that does not adapt to sessions"
    yield keys("trainer", "shuffle"), not trainer.balanced, "trainer.balanced=false"


def _stages(method: Method, traits: list[ModelSpec]) -> Iterator[Condition]:
    finetune, models = (
        method.finetune,
        zip([method.model, *method.ensemble.also], traits, strict=True),
    )
    weights = [given_weights(config) for config, each in models if each.network]
    all_layers = not all(weights) or finetune.layers == "all"
    yield keys("finetune", "layers"), any(weights), "model.weights"
    yield keys("trainer", "lr batch_size"), not all(weights), "model.weights=null; finetune's act"
    yield (
        keys("finetune", "lr batch_size"),
        finetune.enabled or any(weights),
        "finetune.enabled=true",
    )
    second_stage = keys("finetune", "head_epochs max_epochs pretrain_on_target")
    yield second_stage, finetune.enabled, "finetune.enabled=true"
    yield ["finetune.head_epochs", "loss.alpha"], all_layers, "finetune.layers=all"
