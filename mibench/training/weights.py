"""`model.weights`: finding them on this machine, and starting a network from them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mibench.data.channels import canonical
from mibench.decoder import Decoder
from mibench.errors import MibenchError
from mibench.models._eegsym_weights import fetch_released
from mibench.models.build import Shape, build_model, given_weights, model_class_of, model_settings
from mibench.settings import Method, Preprocess
from mibench.training.environment import seeded
from mibench.training.task import Task

if TYPE_CHECKING:
    from mibench.models.base import Network

Arrays = dict[str, np.ndarray]

_SHAPE_THE_INPUT = ("tmin", "band", "average_reference", "zscore", "align", "steps")
RELEASED = "released"


@dataclass(frozen=True)
class _Source:
    arrays: Arrays
    classes: list[str]
    preprocess: Preprocess
    notes: list[str]


def load_weights(
    network: "Network", config: dict[str, Any], method: Method, task: Task, member: int = 0
) -> list[str]:
    """Give `network` the weights that `config` names, class by class. Returns notes."""
    path = weights_path(str(given_weights(config)), task.shape.n_chans)
    with seeded(0):  # so that the models built on the way leave the member's own draws alone
        if path.is_file():
            source = _from_file(path, config, task.shape)
        else:
            source = _from_decoder(path, config, task.shape, member)
        more = replace(task.shape, n_classes=task.shape.n_classes + 1)
        wider = build_model(config, more).arrays()
    arrays, notes = network.arrays(), list(source.notes)
    order = _class_order(source.classes, task.classes)
    for name, own in arrays.items():
        given = source.arrays.get(name, np.empty(0))
        by_class = np.flatnonzero(np.not_equal(own.shape, wider[name].shape))
        if by_class.size and order is None:
            continue
        if by_class.size and given.ndim == own.ndim:
            given = given.take(order or [], by_class[0])
        if given.shape != own.shape:
            raise MibenchError(
                f"model.weights: {name} has the shape {given.shape} in {path}, and {own.shape} "
                "here. Use the model settings and the window with which it was trained."
            )
        arrays[name] = given
    network.load_arrays(arrays)
    if order is None:
        mismatch = (
            f"model.weights were trained on the classes {', '.join(source.classes)}, but the data "
            f"have {', '.join(task.classes)}"
        )
        if not method.trainer.max_epochs:
            raise MibenchError(
                f"{mismatch}. Give the classes the same names, or train a new last layer with "
                "trainer.max_epochs above 0."
            )
        notes.append(f"{mismatch}, so the last layer is trained from scratch.")
    return notes + _input_notes(source.preprocess, method.preprocess)


def _class_order(known: list[str], wanted: list[str]) -> list[int] | None:
    """The position in `known` of each wanted class; None unless all are there."""

    def plain(name: str) -> str:
        return re.sub(r"[\W_]+", "", name.casefold())

    def side(name: str) -> str:
        return plain(name).removesuffix("hand")

    for spelling in (str, plain, side):
        have, want = list(map(spelling, known)), list(map(spelling, wanted))
        if set(want) <= set(have) and len(set(want)) == len(want):
            return [have.index(name) for name in want]
    return None


def _input_notes(trained_on: Preprocess, steps: Preprocess) -> list[str]:
    then, now = trained_on.model_dump(mode="json"), steps.model_dump(mode="json")
    others = [f"preprocess.{key}={then[key]}" for key in _SHAPE_THE_INPUT if then[key] != now[key]]
    if not others:
        return []
    return [
        f"model.weights were trained on different input ({', '.join(others)}), and may score lower."
    ]


def _from_file(file: Path, config: dict[str, Any], shape: Shape) -> _Source:
    model_class = model_class_of(config)
    if not hasattr(model_class, "read_weights"):
        raise MibenchError(
            f"model.weights={file} is a file, which {model_class.__name__} cannot read. Choose "
            "the model that it belongs to, or give the folder of a decoder of this model."
        )
    return _Source(*model_class.read_weights(file, config, shape))


def _from_decoder(folder: Path, config: dict[str, Any], shape: Shape, member: int) -> _Source:
    decoder, target = Decoder.load(folder), config["_target_"]
    alike = [each for each in decoder.members if each.config["_target_"] == target]
    if not alike:
        raise MibenchError(
            f"model.weights: {folder} holds {decoder.members[0].config['_target_']}, not "
            f"{target}. Choose that model."
        )
    then_names, now_names = (list(map(canonical, each.ch_names)) for each in (decoder.shape, shape))
    if then_names != now_names or decoder.shape.sfreq != shape.sfreq:
        raise MibenchError(
            f"model.weights: {folder} needs different input. Set "
            f"preprocess.sfreq={decoder.shape.sfreq:g} and "
            f"'preprocess.channels=[{','.join(decoder.ch_names)}]'."
        )
    chosen, notes = alike[member % len(alike)], []
    if len(decoder.members) > 1:
        notes.append(
            f"model.weights is an ensemble of {len(decoder.members)}: each member here starts "
            "from one of its networks, in turn."
        )
    then, now = model_settings(chosen.config), model_settings(config)
    if others := [f"model.{key}={then[key]}" for key in then if then[key] != now.get(key)]:
        notes.append(f"model.weights were trained with {', '.join(others)}.")
    return _Source(chosen.model.arrays(), decoder.classes, decoder.preprocess, notes)


def weights_path(setting: str, n_chans: int) -> Path:
    """A file, or the folder that holds a decoder.json. `released` is fetched if need be."""
    return fetch_released(n_chans) if setting == RELEASED else local_weights(setting)


def has_released_weights(model_class: type) -> bool:
    """Whether the class declares the weights that `weights_path` fetches as its own."""
    return getattr(model_class, "released_weights", None) is fetch_released


def local_weights(setting: str) -> Path:
    path = Path(setting).expanduser().absolute()
    if path.is_file() and path.suffix.lower() not in (".json", ".safetensors"):
        return path
    for folder in (path.parent,) if path.is_file() else (path, path / "decoder"):
        if (folder / "decoder.json").is_file():
            return folder
    raise MibenchError(
        f"model.weights={setting} is neither a file nor a decoder's folder. Give `released`, "
        "a file of weights, or a folder such as outputs/runs/<run>/folds/<subject>_<fold>."
    )
