"""From a model's config and the data's shape to a model."""

import inspect
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from mibench.errors import MibenchError, did_you_mean
from mibench.settings import locate

if TYPE_CHECKING:
    from mibench.models.base import Network
    from mibench.models.classical import Classical

Rate = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True)
class Shape:
    """What a model may learn of the data when it is built. It takes those that it names."""

    n_chans: int
    n_times: int
    n_classes: int
    sfreq: float
    ch_names: list[str]
    n_sources: int = 0  # other subjects, beside a target's own training trials


def build_model(config: dict[str, Any], shape: Shape) -> "Network | Classical":
    """A new, untrained model. A plain `nn.Module` is wrapped in a `Network`."""
    from mibench.models.classical import Classical

    settings = dict(config)
    target = settings.pop("_target_", "")
    model_class = locate(target)
    if isinstance(model_class, type) and issubclass(model_class, Classical):
        return construct(model_class, shape, settings)

    from torch import nn

    from mibench.models.base import Network
    from mibench.models.external import External

    if not (isinstance(model_class, type) and issubclass(model_class, nn.Module)):
        raise MibenchError(f"model._target_={target} is not a torch.nn.Module class. Name one.")
    if issubclass(model_class, Network):
        return construct(model_class, shape, settings)
    return External(construct(model_class, shape, settings), shape)


def construct(model_class: type, shape: Shape, settings: dict[str, Any]) -> Any:
    """Call `model_class` with the facts of `shape` that it takes, and with checked `settings`."""
    parameters = inspect.signature(model_class).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    facts = asdict(shape) | {"n_outputs": shape.n_classes, "shape": shape}
    arguments = {name: value for name, value in facts.items() if name in parameters}
    try:
        hints = get_type_hints(model_class.__init__, include_extras=True)  # type: ignore[misc]
    except NameError:
        hints = {}
    for name, value in settings.items():
        if name not in parameters and not takes_any:
            raise MibenchError(
                f"{model_class.__name__} has no setting {name}.{did_you_mean(name, parameters)} "
                "`mibench --cfg job` lists the model's settings."
            )
        arguments[name] = _checked(name, value, hints.get(name, Any))
    for name, parameter in parameters.items():
        named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if named and parameter.default is parameter.empty and name not in arguments:
            raise MibenchError(f"{model_class.__name__} needs {name}. Add +model.{name}=...")
    return model_class(**arguments)


def _checked(name: str, value: Any, annotation: Any) -> Any:
    adapter = TypeAdapter(tuple[annotation], config=ConfigDict(arbitrary_types_allowed=True))
    try:
        return adapter.validate_python((value,))[0]
    except ValidationError as error:
        reason = error.errors()[0]["msg"]
        raise MibenchError(f"model.{name}={value!r} is not valid. {reason}.") from None
