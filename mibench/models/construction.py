"""Calling a model's class with the data's shape and with checked settings."""

import inspect
from dataclasses import asdict, dataclass, fields
from typing import Annotated, Any, get_type_hints

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from mibench.data.preprocess import Edges
from mibench.errors import MibenchError, did_you_mean

TARGET = -1  # the domain of the subject who will be tested; the others count from 0

Rate = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True)
class Shape:
    """The sizes of the data. A model's constructor gets those that it names as arguments."""

    n_chans: int
    """The number of channels."""
    n_times: int
    """The number of samples in a trial."""
    n_classes: int
    """The number of classes."""
    sfreq: float
    """The sampling rate, in Hz."""
    ch_names: list[str]
    """The names of the channels."""
    n_sources: int = 0
    """The number of other subjects that are trained on together with the tested one."""
    edges: Edges = "wrap"
    """The value of `preprocess.edges`, for a model's own filters."""
    n_train_subjects: int = 1
    """The number of training subjects. It includes the tested one if its own trials are trained
    on.
    """


def construct(model_class: type, shape: Shape, settings: dict[str, Any]) -> Any:
    """Call `model_class` with the facts of `shape` that it takes, and with checked `settings`."""
    parameters = inspect.signature(model_class).parameters
    facts = asdict(shape) | {"n_outputs": shape.n_classes, "shape": shape}
    facts = {name: facts[name] for name in _fact_names(model_class)}
    arguments = {name: value for name, value in facts.items() if name in parameters}
    return model_class(**arguments | checked_settings(model_class, settings))


def checked_settings(
    model_class: type, settings: dict[str, Any], key: str = "model"
) -> dict[str, Any]:
    """`settings` in the types that `model_class` declares. None may be unknown or missing."""
    parameters = inspect.signature(model_class).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    types, checked = declared_types(model_class), {}
    if "edges" in settings and "edges" in _fact_names(model_class):
        raise MibenchError("model.edges is not a setting. Set preprocess.edges instead.")
    for name, value in settings.items():
        if name not in parameters and not takes_any:
            raise MibenchError(
                f"{model_class.__name__} has no setting {name}.{did_you_mean(name, parameters)} "
                "`mibench --cfg job` lists the model's settings."
            )
        try:
            checked[name] = as_type(value, types.get(name, Any))
        except ValidationError as error:
            reason = error.errors()[0]["msg"]
            if error.errors()[0]["type"] == "dict_type":
                reason += f", as in '{key}.{name}={{_target_:package.Class}}' for a class"
            raise MibenchError(f"{key}.{name}={value!r} is not valid. {reason}.") from None
    supplied = {*settings, *_fact_names(model_class)}
    for name, parameter in parameters.items():
        named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if named and parameter.default is parameter.empty and name not in supplied:
            raise MibenchError(f"{model_class.__name__} needs {name}. Add +{key}.{name}=...")
    return checked


def _fact_names(model_class: type) -> set[str]:
    """The arguments that come from a `Shape`."""
    names = {*(fact.name for fact in fields(Shape)), "n_outputs", "shape"}
    # A graph network has `edges` of its own, so this one is known by its type as well.
    return names if declared_types(model_class).get("edges") == Edges else names - {"edges"}


def declared_types(model_class: type) -> dict[str, Any]:
    try:
        return get_type_hints(model_class.__init__, include_extras=True)  # type: ignore[misc]
    except NameError:
        return {}


def as_type(value: Any, annotation: Any) -> Any:
    """`value` as an `annotation`, or pydantic's `ValidationError`."""
    adapter = TypeAdapter(tuple[annotation], config=ConfigDict(arbitrary_types_allowed=True))
    return adapter.validate_python((value,))[0]
