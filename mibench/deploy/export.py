"""A decoder's networks as one ONNX model, checked against ONNX Runtime."""

import contextlib
import copy
import io
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mibench.data.preprocess import filter_bank
from mibench.decoder import ADAPTED, Decoder
from mibench.deploy._recipe import Recipe
from mibench.errors import MibenchError
from mibench.layers import use_plain_form
from mibench.models.base import Network
from mibench.models.fbcnet import FilterBankNetwork
from mibench.models.sfcnn import SFCNN
from mibench.storage import atomic

TOLERANCE = 1e-4


class _FilterBank(nn.Module):
    """A built-in network's `transform`, with each band's filter as a matrix."""

    matrices: Tensor

    def __init__(self, network: FilterBankNetwork | SFCNN, n_times: int) -> None:
        super().__init__()
        impulses = np.eye(n_times)[None]
        bank = filter_bank(impulses, network.sfreq, network.bands, network.edges)[0]
        self.register_buffer("matrices", torch.from_numpy(bank))
        self.log_variance = isinstance(network, SFCNN)

    def forward(self, signals: Tensor) -> Tensor:
        bands = signals[:, None] @ self.matrices
        if self.log_variance:
            return bands.var(-1, correction=0).clamp(min=1e-12).log().transpose(1, 2)
        return bands


class _Member(nn.Module):
    """A network after its `transform`."""

    def __init__(self, network: Network, signals: np.ndarray) -> None:
        super().__init__()
        self.network = use_plain_form(copy.deepcopy(network))
        self.transform: Any = network.transform
        if isinstance(network, FilterBankNetwork | SFCNN) and type(network).transform in (
            FilterBankNetwork.transform,
            SFCNN.transform,
        ):
            self.transform = _FilterBank(network, signals.shape[-1])
        elif type(network).transform is not Network.transform:
            _check_own_transform(network, signals)

    def forward(self, signals: Tensor) -> Tensor:
        return self.network(self.transform(signals)).softmax(1)


def _check_own_transform(network: Network, signals: np.ndarray) -> None:
    """Refuse a `transform` that does not do to a tensor what it does to an array."""
    expected = network.transform(signals.copy())
    try:
        found: Any = network.transform(torch.tensor(signals, requires_grad=True).clone())  # type: ignore[arg-type]
        # NumPy and SciPy refuse a tensor that needs a gradient, so none of them is hidden here.
        if np.allclose(found.detach(), expected, rtol=1e-4, atol=1e-4 * np.abs(expected).mean()):
            return
        cause = "it gives other values"
    except Exception as error:
        cause = repr(error)
    raise MibenchError(
        f"{type(network).__name__}.transform cannot go into an ONNX model, since it does not work "
        f"alike on PyTorch's tensors ({cause}). Move its work into `forward` and train again, or "
        "use mibench.load_decoder."
    )


class _Probabilities(nn.Module):
    def __init__(self, networks: list[Network], signals: np.ndarray) -> None:
        super().__init__()
        self.members = nn.ModuleList(_Member(each, signals) for each in networks)

    def forward(self, inputs: Tensor) -> Tensor:
        # Each gets a copy, since a transform may work in place.
        return torch.stack([member(inputs.clone()) for member in self.members]).mean(0)


def arrays_path(path: Path) -> Path:
    """The file beside an exported model that holds its filter, reference and test vector."""
    return path.with_name(f"{path.name}.npz")


def export_onnx(
    decoder: Decoder, path: Path, sfreq: float | None = None
) -> tuple[list[str], float]:
    """Write `path` and `arrays_path(path)`, for raw trials at `sfreq` Hz or at the recorded rate.

    Returns the steps that make the model's input, and the largest difference between the
    decoder's probabilities of raw trials and those of these steps followed by ONNX Runtime.
    """
    try:
        import onnx
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise MibenchError(
            f"Export needs {error.name}. Run pip install onnx onnxruntime onnxscript."
        ) from error
    networks = [member.model for member in decoder.members if isinstance(member.model, Network)]
    if len(networks) < len(decoder.members):
        raise MibenchError(
            "This decoder holds a classical model, which has no ONNX form. Use `mibench predict` "
            "or mibench.load_decoder, or train a network alone."
        )
    if decoder.adapts or ADAPTED in decoder.provenance.get("marks", []):
        raise MibenchError(
            "This decoder adapts to the trials that it is given, which ONNX cannot do. Use "
            "`mibench predict` or mibench.load_decoder."
        )
    if sfreq is not None:
        if not 0 < sfreq < np.inf:
            raise MibenchError(f"--sfreq {sfreq:g} is not valid. Give the amplifier's rate in Hz.")
        decoder.check_rate(sfreq)
    recipe = Recipe.of(decoder, sfreq)
    arrays, steps = recipe.arrays(), recipe.steps()
    example = arrays["inputs"][:3]
    model = _convert(_Probabilities(networks, example).eval(), torch.tensor(example))
    described = {"classes": decoder.classes, "input": steps, "provenance": decoder.provenance}
    described["preprocess"] = recipe.settings()
    onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in described.items()})

    session, differences = onnxruntime.InferenceSession(model.SerializeToString()), []
    for mode in ("", "_online") if "reference" in arrays else ("",):
        inputs, expected = arrays[f"inputs{mode}"], arrays[f"probabilities{mode}"]
        for size in (1, len(inputs)):  # a trial must get the same alone as among the others
            found = session.run(None, {"inputs": inputs[:size]})[0]
            differences.append(np.abs(found - expected[:size]).max())
    if not (difference := float(np.max(differences))) <= TOLERANCE:
        raise MibenchError(
            f"ONNX Runtime differs from the decoder by {difference:.2g}, so nothing was written. "
            "Use mibench.load_decoder for this model."
        )
    with atomic(path) as draft, atomic(arrays_path(path)) as beside:
        draft.write_bytes(model.SerializeToString())
        np.savez(beside, allow_pickle=False, **arrays)
    return steps, difference


def _convert(module: nn.Module, example: Tensor) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            program = torch.onnx.export(
                module,
                (example,),
                input_names=["inputs"],
                output_names=["probabilities"],
                dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            cause = str(error.__cause__ or error).strip().partition("\n")[0]
            raise MibenchError(
                f"PyTorch cannot export this model ({cause}). Use mibench.load_decoder for it."
            ) from error
    assert program is not None
    return program.model_proto


def input_steps(decoder: Decoder, network: Network, shape: tuple[int, ...]) -> list[str]:
    """How to make the model's input from a recording, in order. Only `decoder` decides that."""
    return Recipe.of(decoder).steps()
