"""MOABB's pipeline files, as the settings of `scikit_learn.Pipeline`."""

from pathlib import Path
from typing import Any

import yaml
from pydantic import Field, ValidationError

from mibench.errors import MibenchError
from mibench.settings import Section

_PIPELINE = "mibench.models.scikit_learn.Pipeline"


class _Step(Section):
    name: str
    module: str = Field(alias="from")
    parameters: dict[str, Any] | None = None


class _File(Section):
    pipeline: list[_Step] = Field(min_length=1)
    name: str | None = None
    citations: list[str] | str | None = None
    param_grid: dict[str, list[Any]] | list[dict[str, list[Any]]] | None = None
    paradigms: Any = None  # where MOABB would run it; here the user chooses the dataset


def with_pipeline_read(model: Any) -> Any:
    """A model's config with its `pipeline` file's content in place of the path.

    The digest, the stored config and the decoder then do not depend on the file.
    """
    if not (isinstance(model, dict) and model.get("_target_") == _PIPELINE):
        return model
    if not (path := model.get("pipeline")):
        return model
    if model.get("steps"):
        raise MibenchError("model.steps and model.pipeline both give the steps. Keep one.")
    file = _read(Path(str(path)).expanduser())
    steps = [{"_target_": f"{s.module}.{s.name}", **(s.parameters or {})} for s in file.pipeline]
    cited = [file.citations] if isinstance(file.citations, str) else file.citations
    read = {"name": file.name, "references": cited, "param_grid": file.param_grid}
    unset = {name: value for name, value in read.items() if model.get(name) is None}
    return model | unset | {"steps": steps, "pipeline": None}


def _read(path: Path) -> _File:
    try:
        return _File.model_validate(yaml.safe_load(path.read_text("utf-8")))
    except OSError as error:
        raise MibenchError(
            f"Cannot read model.pipeline={path} ({error.strerror}). Check the path."
        ) from None
    except ValidationError as error:
        fault = error.errors()[0]
        reason = (
            f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" if fault["loc"] else "no keys"
        )
    except (yaml.YAMLError, UnicodeDecodeError):
        reason = "it is not YAML"
    raise MibenchError(
        f"{path} is not one of MOABB's pipeline YAML files ({reason}). Give a file with a list "
        "`pipeline`, whose steps each have `name`, `from` and perhaps `parameters`."
    )
