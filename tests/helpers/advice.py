"""Reading files as a user would: with the settings that the error messages suggest."""

import re
import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from mibench.data.files import Files
from mibench.errors import MibenchError

PARSER = OverridesParser.create()
_REMEDY = re.compile(r"(?<![\w.])('dataset\.\w+=[^']+'|dataset\.\w+=[\w./:+-]*\w)")


def remedies_in(message):
    """The settings that a message prints, as a shell would pass them on."""
    return [shlex.split(found)[0] for found in _REMEDY.findall(str(message))]


def source_of(path, settings):
    """The source under settings as the command line gives them."""
    given = {"path": path}
    for setting in settings:
        key, _, value = setting.removeprefix("dataset.").partition("=")
        if key in ("path", "pattern", "event_file"):
            given[key] = value
        elif setting.startswith("dataset."):
            given[key] = PARSER.parse_override(setting).value()
    return Files.parse(given, "dataset")


def read_study(path, settings):
    """Each subject's recordings."""
    source = source_of(path, settings)
    return {subject: list(source.recordings(subject)) for subject in source.subjects()}


def read_following_advice(path, settings, n_remedies):
    """Each subject's recordings, and the settings once `n_remedies` messages are followed."""
    settings = ["dataset=files", f"dataset.path={path}", *settings]
    for _ in range(n_remedies):
        with pytest.raises(MibenchError) as error:
            read_study(path, settings)
        settings.append(remedies_in(error.value)[0])
    return read_study(path, settings), settings
