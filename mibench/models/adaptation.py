"""Domain adaptation around any backbone: DANN and Deep CORAL. It uses only the public API."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from mibench.errors import MibenchError
from mibench.layers import in_float32
from mibench.models.base import Batch, Network
from mibench.models.build import (
    Shape,
    build_model,
    given_weights,
    is_classical,
    model_class_of,
    model_settings,
)
from mibench.models.construction import checked_settings

__all__ = ["CORAL", "DANN", "DomainAdaptation", "coral_loss", "reverse_gradient"]

_HOOKS = [
    name
    for name in dir(LightningModule)
    if name.startswith(("on_", "configure_", "optimizer_")) or name.endswith("_step")
]


def reverse_gradient(x: Tensor, scale: float = 1.0) -> Tensor:
    """Return the values of `x`, but multiply the gradient that flows back by `-scale`."""
    return x.detach() - scale * (x - x.detach())


@in_float32
def coral_loss(source: Tensor, target: Tensor) -> Tensor:
    """The squared distance between the covariances of two sets (n_trials, d), over 4 d²."""

    def covariance(features: Tensor) -> Tensor:
        centred = features - features.mean(0)
        return centred.T @ centred / max(len(features) - 1, 1)

    return (covariance(source) - covariance(target)).square().mean() / 4


class DomainAdaptation(Network):
    """A backbone with a further loss term, `domain`, which a subclass defines in `domain_loss`.

    The features are the `n_features` inputs of the backbone's final layer. The backbone keeps its
    own loss terms, and it alone predicts.

    Parameters
    ----------
    backbone : dict
        The `_target_` and the settings of a `Network` or of a plain `nn.Module`.
    """

    trains_on_unlabelled = True
    loss_names: tuple[str, ...] = ("classification", "domain")

    def __init__(self, shape: Shape, backbone: dict[str, Any]) -> None:
        super().__init__()
        self.backbone = _build_backbone(backbone, shape)
        self.loss_names = (*self.backbone.loss_names, "domain")
        silence = np.zeros((2, shape.n_chans, shape.n_times), np.float32)
        with torch.no_grad(), torch.random.fork_rng([]):
            self.n_features = self.eval().embed(torch.tensor(self.transform(silence))).shape[1]
        self.train()

    def domain_loss(self, source: Tensor, target: Tensor) -> Tensor:
        """The loss between the features of the labelled trials and those of the unlabelled trials.
        Both have the shape (n_trials, n_features).
        """
        raise NotImplementedError

    def losses(self, batch: Batch, wanted: Collection[str]) -> tuple[Tensor, dict[str, Tensor]]:
        self.backbone.class_weights = self.class_weights
        labelled, own = Batch(*batch), [name for name in wanted if name != "domain"]
        if batch.unlabelled is None or "domain" not in wanted:
            logits, terms = self.backbone.losses(labelled, own)
            return logits, terms | {"domain": 0 * logits.mean()}
        # One pass for both, or batch norm would hide the shift that remains in prediction.
        logits, features = self._run(torch.cat([batch.inputs, batch.unlabelled]))
        count = len(batch.labels)
        if type(self.backbone).losses is Network.losses:
            logits = logits[:count]
            terms = {"classification": self.backbone.cross_entropy(logits, batch.labels)}
        else:
            logits, terms = self.backbone.losses(labelled, own)
        return logits, terms | {"domain": self.domain_loss(features[:count], features[count:])}

    def _run(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The logits and the features. A hook finds the features of a plain module too."""
        seen: list[Tensor] = []
        with self.final_layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
            logits = self.backbone(x)
        return logits, (seen[-1] if seen else self.backbone.embed(x)).flatten(1)

    def embed(self, x: Tensor) -> Tensor:
        return self._run(x)[1]

    # All the rest is the backbone's.

    def forward(self, x: Tensor) -> Tensor:
        return self.backbone(x)

    @property
    def base(self) -> nn.Module:
        return self.backbone.base

    @property
    def final_layer(self) -> nn.Module:  # type: ignore[override]
        return self.backbone.final_layer

    @property
    def shared_weight(self) -> Tensor | None:
        return self.backbone.shared_weight

    def transform(self, signals: np.ndarray) -> np.ndarray:
        return self.backbone.transform(signals)

    def transform_module(self, n_times: int) -> Any:
        offered = getattr(self.backbone, "transform_module", None)
        return offered(n_times) if offered else self.backbone.transform

    def spatial_filters(self, x: Tensor) -> Tensor | None:
        offered = getattr(self.backbone, "spatial_filters", None)
        return offered(x) if offered else None

    def calibrate(self, inputs: np.ndarray, rows: np.ndarray) -> None:
        self.backbone.calibrate(inputs, rows)

    def finish(self) -> None:
        self.backbone.finish()

    def load_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        inner = [name for name in arrays if name.startswith("backbone.")]
        # First, since a backbone may take its size from them.
        self.backbone.load_arrays({name.removeprefix("backbone."): arrays[name] for name in inner})
        super().load_arrays(arrays)


def _build_backbone(config: dict[str, Any], shape: Shape) -> Network:
    if "_target_" not in config:
        raise MibenchError("model.backbone names no class. Add _target_:package.Class to it.")
    if given_weights(config):
        raise MibenchError("model.backbone takes no weights. Give model.weights a whole decoder.")
    if not is_classical(config):
        checked_settings(model_class_of(config), model_settings(config), "model.backbone")
    backbone, name = build_model(config, shape), model_class_of(config).__name__
    if not isinstance(backbone, Network):
        cause = "is not a network"
    elif backbone.adapts_to_sessions or backbone.trains_on_unlabelled:
        cause = "adapts to the test signals by itself"
    elif "domain" in backbone.loss_names:
        cause = 'has its own loss named "domain"'
    elif hooks := list(filter(backbone.overrides, _HOOKS)):
        cause = f"has its own {hooks[0]}, which Lightning would not call in a backbone"
    else:
        return backbone
    raise MibenchError(f"{name} {cause}. Choose another model.backbone.")


def _title(method: str, settings: dict[str, Any]) -> str:
    if not isinstance(settings.get("backbone"), dict):
        return method  # the check of the settings tells the fault
    backbone = model_class_of(settings["backbone"])
    title = vars(backbone).get("title")
    return f"{method} ({title if title and isinstance(title, str) else backbone.__name__})"


class DANN(DomainAdaptation):
    """Trains a discriminator to tell labelled trials from test trials, and the backbone to fool it.

    It trains on the unlabelled test signals, so its runs are marked.

    Parameters
    ----------
    backbone : dict
        The `_target_` and the settings of a `Network` or of a plain `nn.Module`, as in
        `'model.backbone={_target_:mine.Net,n_filters:8}'`.
    n_hidden : int
        The number of the discriminator's hidden units.
    gamma : float
        How fast the reversed gradient grows. When the share p of the training is done, it is scaled
        by 2 / (1 + exp(-gamma p)) - 1.
    """

    citations = (
        r"""@article{ganin2016,
  author = {Ganin, Yaroslav and Ustinova, Evgeniya and Ajakan, Hana and Germain, Pascal and
            Larochelle, Hugo and Laviolette, Fran{\c{c}}ois and Marchand, Mario and
            Lempitsky, Victor},
  title = {Domain-Adversarial Training of Neural Networks},
  journal = {Journal of Machine Learning Research},
  volume = {17},
  number = {59},
  pages = {1--35},
  year = {2016}
}""",
    )

    @staticmethod
    def title(settings: dict[str, Any]) -> str:
        return _title("DANN", settings)

    def __init__(
        self,
        shape: Shape,
        backbone: dict[str, Any],
        n_hidden: PositiveInt = 100,
        gamma: PositiveFloat = 10.0,
    ) -> None:
        super().__init__(shape, backbone)
        self.gamma = gamma
        with torch.random.fork_rng([]):  # so that the backbone's dropout draws as it does alone
            self.discriminator = nn.Sequential(
                nn.Linear(self.n_features, n_hidden), nn.ReLU(), nn.Linear(n_hidden, 1)
            )

    def domain_loss(self, source: Tensor, target: Tensor) -> Tensor:
        scale = 2 / (1 + math.exp(-self.gamma * self.training_progress)) - 1
        on_source, on_target = (
            self.discriminator(reverse_gradient(features, scale)) for features in (source, target)
        )
        # The binary cross-entropy, in which both sets weigh the same whatever their sizes.
        return (functional.softplus(on_source).mean() + functional.softplus(-on_target).mean()) / 2


class CORAL(DomainAdaptation):
    """Trains the backbone to give labelled trials and test trials the same feature covariance.

    It trains on the unlabelled test signals, so its runs are marked.

    Parameters
    ----------
    backbone : dict
        The `_target_` and the settings of a `Network` or of a plain `nn.Module`, as in
        `'model.backbone={_target_:mine.Net,n_filters:8}'`.
    """

    citations = (
        """@inproceedings{sun2016,
  author = {Sun, Baochen and Saenko, Kate},
  title = {Deep {CORAL}: Correlation Alignment for Deep Domain Adaptation},
  booktitle = {Computer Vision -- {ECCV} 2016 Workshops},
  pages = {443--450},
  year = {2016},
  doi = {10.1007/978-3-319-49409-8_35}
}""",
    )

    @staticmethod
    def title(settings: dict[str, Any]) -> str:
        return _title("Deep CORAL", settings)

    def domain_loss(self, source: Tensor, target: Tensor) -> Tensor:
        return coral_loss(source, target)
