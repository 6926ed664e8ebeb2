"""A decoder as one ONNX model and the steps that make its input, checked against ONNX Runtime."""

import contextlib
import copy
import io
import json
import logging
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from mibench.data._chain import Chain, before_steps
from mibench.data.align import OUTLYING_TRIAL, align
from mibench.data.preprocess import LEAD_SECONDS, filtered_after, leads_in, notch_fits, scale
from mibench.decoder import Decoder, amplitude_of, mirror_image
from mibench.deploy.predict import depends_on_batch
from mibench.errors import MibenchError
from mibench.layers import use_plain_form
from mibench.models.base import Network
from mibench.storage import atomic

N_TRIALS = 12  # in the test vector
IMPULSES = 256  # filtered at a time
TOLERANCE = 1e-4


@dataclass(frozen=True)
class _InputSteps:
    """From raw trials at `sfreq` Hz, which start `n_lead` samples before the decoder's window."""

    decoder: Decoder
    sfreq: float
    n_lead: int
    n_samples: int  # the lead included

    @classmethod
    def of(cls, decoder: Decoder, sfreq: float | None = None) -> Self:
        steps = decoder.preprocess
        sfreq = sfreq or decoder.provenance.get("recorded_sfreq") or steps.sfreq
        n_lead = round(LEAD_SECONDS * sfreq) if leads_in(steps) else 0
        duration = decoder.duration if steps.tmax is None else steps.tmax - steps.tmin
        return cls(decoder, sfreq, n_lead, n_lead + round(duration * sfreq))

    @property
    def tmin(self) -> float:
        return self.decoder.preprocess.tmin - self.n_lead / self.sfreq

    def settings(self) -> dict[str, Any]:
        """What `steps` says, for a program to read."""
        steps = self.decoder.preprocess
        return {
            "ch_names": self.decoder.ch_names,
            "sfreq": self.sfreq,
            "tmin": self.tmin,
            "n_samples": self.n_samples,
            "average_reference": self._references,
            **({"spatial": True} if self.decoder.chain else {}),
            "zscore": steps.zscore,
            "align": steps.align if steps.aligned else None,
            "align_online": steps.aligned and steps.align_online,
        }

    @property
    def _references(self) -> bool:
        """Whether the average reference is a step of its own. Otherwise `spatial` holds it."""
        return self.decoder.preprocess.average_reference and not self.decoder.chain

    def filter(self) -> np.ndarray:
        """All the steps along time as one matrix (n_samples, n_times): what impulses become.

        With `preprocess.steps`, it ends before the first of them.
        """
        steps = before_steps(self.decoder.preprocess)
        steps = steps.model_copy(update={"average_reference": False})
        rows = []
        for start in range(0, self.n_samples, IMPULSES):
            impulses = np.eye(min(IMPULSES, self.n_samples - start), self.n_samples, start)
            lead, window = np.hsplit(impulses, [self.n_lead])
            rows.append(filtered_after(lead, window, self.sfreq, self.decoder.shape.n_times, steps))
        return np.concatenate(rows)

    def arrays(self) -> dict[str, np.ndarray]:
        """The filter, the reference and the test vector.

        The inputs are made as `steps` says, and the probabilities by the decoder from `raw`.
        """
        decoder, steps, matrix = self.decoder, self.decoder.preprocess, self.filter()
        arrays, spatial = {}, np.eye(len(decoder.ch_names))
        if decoder.chain:
            spatial, temporal = _as_matrices(decoder.chain)
            arrays["spatial"], matrix = spatial, matrix @ temporal
        raw = self._noise(spatial, matrix)
        signals = spatial @ raw @ matrix
        if self._references:
            signals -= signals.mean(axis=1, keepdims=True)
        signals = scale(signals, steps)
        arrays |= {"filter": matrix, "raw": raw, "inputs": align(signals, steps)}
        arrays["probabilities"] = decoder.predict_proba(raw, self.sfreq, tmin=self.tmin)
        if steps.aligned and decoder.reference:
            online = steps.model_copy(update={"align_online": True})
            arrays |= {
                "reference": decoder.reference.covariance,
                "reference_weight": np.array(float(decoder.reference.weight)),
                "inputs_online": align(signals, online, decoder.reference),
                "probabilities_online": decoder.predict_proba(
                    raw, self.sfreq, tmin=self.tmin, online=True
                ),
            }
        return arrays

    def _noise(self, spatial: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Correlated channels, as large as the training trials. None is a person's EEG."""
        rng, steps = np.random.default_rng(0), self.decoder.preprocess
        n_chans = len(self.decoder.ch_names)
        mixing = np.eye(n_chans) + rng.normal(0, 0.4 / np.sqrt(n_chans), (n_chans, n_chans))
        raw = mixing @ rng.standard_normal((N_TRIALS, n_chans, self.n_samples))
        raw *= rng.uniform(0.8, 1.25, (N_TRIALS, n_chans, 1))
        keeps_scale = not (steps.aligned or steps.zscore)
        amplitude = keeps_scale and self.decoder.provenance.get("amplitude")
        raw *= (amplitude or 5) / amplitude_of(spatial @ raw @ matrix)
        if steps.aligned:
            raw[-3, 0] *= 10  # an artefact, so that the rule for those is tested too
        return raw

    def steps(self) -> list[str]:
        """How to make the model's input, in order. Names in backticks are those of `arrays`."""
        steps, shape = self.decoder.preprocess, self.decoder.shape
        lines = [
            f"Take the channels {', '.join(self.decoder.ch_names)}, in microvolts at "
            f"{self.sfreq:g} Hz: {self.n_samples} samples, the first at {self.tmin:g} s from the "
            "cue. This is X (channels, samples).",
            f"Replace X by X @ `filter`, in float64. That matrix {', '.join(self._filters())}.",
        ]
        if chain := self.decoder.chain:
            names = [type(step.transformer).__name__ for step in chain.steps]
            names += ["the average reference"] * steps.average_reference
            lines.append(
                f"Replace X by `spatial` @ X. The two matrices include {', '.join(names)}."
            )
        if self._references:
            lines.append("At each sample, subtract the mean of these channels.")
        if steps.zscore:
            lines.append("Subtract each channel's mean, and divide by its SD (ddof=0).")
        if steps.aligned:
            lines += self._alignment()
        return [
            *lines,
            f"Give float32 of shape (batch, {shape.n_chans}, {shape.n_times}) as `inputs`.",
        ]

    def _filters(self) -> list[str]:
        steps = self.decoder.preprocess
        extends = steps.edges == "extend"
        parts = ["extends both edges by a fitted line and 50 and 60 Hz mains"] * extends
        if notch_fits(steps, self.sfreq):
            parts.append(f"stops {steps.notch:g} ± 1 Hz (Butterworth, order 4, zero phase)")
        parts.append(f"resamples to {steps.sfreq:g} Hz ({'polyphase' if extends else 'by FFT'})")
        if steps.band and any(steps.band):
            low, high = steps.band[0] or 0, steps.band[1] or steps.sfreq / 2
            phase = "causal" if steps.causal else "zero phase"
            parts.append(f"passes {low:g}-{high:g} Hz (Butterworth, order {steps.order}, {phase})")
        return [*parts, f"and leaves the window's {self.decoder.shape.n_times} samples"]

    def _alignment(self) -> list[str]:
        steps, shape = self.decoder.preprocess, self.decoder.shape
        mean, update = "arithmetic mean", "R + (C - R) / n"
        if steps.align == "riemann":
            mean = "affine-invariant Riemannian mean"
            update = "R^(1/2) (R^(-1/2) C R^(-1/2))^(1/n) R^(1/2)"
        artefact = (
            f"A trial is an artefact if an element of its C's diagonal is over {OUTLYING_TRIAL} "
            "times that element's median over these trials (the lower of two middle values)."
        )
        running = (
            f"For each trial, take the session's earlier trials. {artefact} Add the others in "
            "recorded order, and then the trial itself, even if it is an artefact. To add a trial, "
            f"raise n by 1 and then replace R by {update}."
        )
        if steps.align_online:
            which = f"{running} Start with n = 0, so that the first R is the first C."
        else:
            which = (
                "Take all the trials of the session that you predict: 8 or more, of all classes. "
                f"{artefact} R is the {mean} of C over the others, or over all if none is left."
            )
        lines = [
            f"Compute each trial's S = X @ X.T / {shape.n_times}, without subtracting a mean, and "
            f"C = S + (1e-6 * trace(S) / {shape.n_chans} + 1e-12) * I.",
            which,
            "Replace X by R^(-1/2) @ X, also in a trial that was left out of R. The root is the "
            "symmetric one, V @ diag(w^(-1/2)) @ V.T for R's eigenvalues w and eigenvectors V, and "
            "not a Cholesky factor.",
        ]
        if self.decoder.reference:
            lines[1] += (
                " To predict trials as they arrive, start instead with R = `reference` and n = "
                f"`reference_weight`. {'' if steps.align_online else running}"
            ).rstrip()
        return lines


def _as_matrices(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """A (n_outputs, n_inputs) and B (n_times, n_times), for which `chain` turns X into A @ X @ B.

    The z-score is left out.
    """
    chain = replace(chain, settings=chain.settings.model_copy(update={"zscore": False}))
    n_inputs, n_times, rng = len(chain.inputs), chain.n_times, np.random.default_rng(0)
    # One series on each channel in turn gives A, and then impulses on one pattern give B.
    series = np.eye(n_inputs)[:, :, None] * rng.standard_normal(n_times)
    responses = chain(series).astype(np.float64)
    course = np.linalg.svd(responses.reshape(-1, n_times), full_matrices=False)[2][0]
    spatial = (responses @ course).T
    spatial /= spatial.flat[np.abs(spatial).argmax()]
    left, gains, right = np.linalg.svd(spatial, full_matrices=False)
    impulses = np.array_split(np.eye(n_times), -(-n_times * n_inputs // IMPULSES // 8))
    temporal = np.concatenate(
        [left[:, 0] @ chain(right[0][:, None] * each[:, None]) / gains[0] for each in impulses]
    )
    for size in (1, 1000):  # a step may be linear only for small signals
        noise = size * rng.standard_normal((2, n_inputs, n_times))
        expected = chain(noise)
        if not np.abs(spatial @ noise @ temporal - expected).max() <= 1e-3 * expected.std():
            names = ", ".join(type(step.transformer).__name__ for step in chain.steps)
            raise MibenchError(
                f"This decoder's steps ({names}) cannot be written as one matrix over the channels "
                "and one over time, so they cannot be exported. Use `mibench predict` or "
                "mibench.load_decoder."
            )
    return spatial, temporal


class _Member(nn.Module):
    """A network after its `transform`, or after the `transform_module` that it offers for it."""

    def __init__(self, network: Network, signals: np.ndarray) -> None:
        super().__init__()
        self.network = use_plain_form(copy.deepcopy(network))
        self.transform: Any = network.transform
        # A module that a parent class offers does not stand for a subclass's own transform.
        owner = next(each for each in type(network).__mro__ if "transform" in vars(each))
        if "transform_module" in vars(owner):
            self.transform = vars(owner)["transform_module"](network, signals.shape[-1])
        elif owner is not Network:
            _check_own_transform(network, signals)

    def forward(self, signals: Tensor) -> Tensor:
        return self.network(self.transform(signals))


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
        f"in the same way on PyTorch's tensors ({cause}). Move its work into `forward` and train "
        "again, or use mibench.load_decoder."
    )


class _Probabilities(nn.Module):
    def __init__(self, networks: list[Network], signals: np.ndarray) -> None:
        super().__init__()
        self.members = nn.ModuleList(_Member(each, signals) for each in networks)

    def forward(self, inputs: Tensor) -> Tensor:
        # Each gets a copy, since a transform may work in place.
        return torch.stack([member(inputs.clone()).softmax(1) for member in self.members]).mean(0)


class _Mirrored(_Probabilities):
    """As `Decoder.score_trials` with `predict.mirror`."""

    def __init__(self, networks: list[Network], signals: np.ndarray, decoder: Decoder) -> None:
        super().__init__(networks, signals)
        channels, classes = mirror_image(decoder.shape.ch_names, decoder.classes)
        self.channels, self.classes = channels.tolist(), classes.tolist()

    def forward(self, inputs: Tensor) -> Tensor:
        mirrored = self._logits(inputs[:, self.channels])[:, self.classes]
        return ((self._logits(inputs) + mirrored) / 2).softmax(1)

    def _logits(self, inputs: Tensor) -> Tensor:
        # In logarithms throughout, since float32 rounds a small probability to zero.
        logs = torch.stack([member(inputs.clone()).log_softmax(1) for member in self.members])
        largest = logs.amax(0)
        return largest + (logs - largest).exp().sum(0).log()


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
    if depends_on_batch(decoder):
        raise MibenchError(
            "This decoder adapts to the trials that it is given, which ONNX cannot do. Use "
            "`mibench predict` or mibench.load_decoder."
        )
    if sfreq is not None:
        if not 0 < sfreq < np.inf:
            raise MibenchError(f"--sfreq {sfreq:g} is not valid. Give the amplifier's rate in Hz.")
        decoder.check_rate(sfreq)
    preparation = _InputSteps.of(decoder, sfreq)
    arrays, steps = preparation.arrays(), preparation.steps()
    example = arrays["inputs"][:3]
    mirror = decoder.prediction.mirror
    module = _Mirrored(networks, example, decoder) if mirror else _Probabilities(networks, example)
    model = _convert(module.eval(), torch.tensor(example))
    described = {"classes": decoder.classes, "input": steps, "provenance": decoder.provenance}
    described["preprocess"] = preparation.settings()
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
    return _InputSteps.of(decoder).steps()
