"""The `mibench` command. Heavy libraries are imported only by the command that needs them."""

import argparse
import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from mibench import __version__, _garbage
from mibench.arguments import config_name_override
from mibench.errors import MibenchError, remedy_for
from mibench.secrets import redact

# Each has a module of mibench.commands with `add_arguments(parser)` and `run(arguments)`.
COMMANDS = {
    "inspect": "show the data that would be trained on",
    "audit": "check whether a run decodes motor imagery or something else",
    "explain": "show which channels, bands and times a run's decoders use",
    "complexity": "count a model's parameters and operations, and time it",
    "new": "write a working example of a model, step or other component to edit",
    "list": "list the models, datasets, protocols and experiments",
    "published": "list the papers' tables, or print one with its source",
    "cache": "list or delete the cached trials",
    "doctor": "show versions, devices and free space, and test each device",
    "report": "write an HTML report, with its tables and figures",
    "ui": "open MLflow's UI on localhost",
    "predict": "apply a saved decoder to a recording",
    "replay": "score a saved decoder on a recording as if it were live",
    "live": "decode a Lab Streaming Layer stream, and publish the probabilities",
    "export": "write a saved decoder as ONNX",
}
# These share a module, and their functions are `add_NAME_arguments` and `run_NAME`.
_SHARED = {
    **dict.fromkeys(["list", "cache", "ui"], "_browsing"),
    **dict.fromkeys(["predict", "replay", "export"], "decoding"),
    "audit": "train",
    **{name: f"_{name}" for name in ("doctor", "explain", "new", "published")},
}
EPILOG = """examples:
  mibench                                   train MIN2Net on simulated EEG
  mibench model=min2net dataset=openbmi
  mibench model=eegnet dataset=physionet protocol=loso 'subjects=[1,2,3]' n_jobs=2
  mibench -m loss.beta1=0.1,0.5,1 loss.beta2=0.1,0.5,1
  mibench -m 'model=glob(eeg*)' 'seed=range(3)'
  mibench model=eegnet --origins            show each value and the file that set it
  mibench experiment=min2net_beta_grid dataset=bci_iv_2a

commands (each has its own --help):
""" + "\n".join(f"  {name:12}{summary}" for name, summary in COMMANDS.items())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(redact(message))


def _command(name: str) -> tuple[Callable[[argparse.Namespace], None], argparse.ArgumentParser]:
    """The function and the parser of one of `COMMANDS`, or of "train" for `mibench` alone."""
    if name in COMMANDS:
        summary = COMMANDS[name]
        parser = _Parser(f"mibench {name}", description=f"{summary[0].upper()}{summary[1:]}.")
    else:
        parser = _Parser(
            "mibench",
            description="Run a motor-imagery EEG study.",
            epilog=EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        version = f"mibench {__version__}"
        parser.add_argument("--version", action="version", version=version, help="show the version")
        parser.set_defaults(commands=list(COMMANDS))
    module = import_module(f"mibench.commands.{_SHARED.get(name, name)}")
    suffix = f"_{name}" if name in _SHARED else ""
    getattr(module, f"add{suffix}_arguments")(parser)
    return getattr(module, f"run{suffix}"), parser


def _parse(argv: list[str]) -> tuple[Callable[[argparse.Namespace], None], argparse.Namespace]:
    run, parser = _command(argv.pop(0) if argv and argv[0] in COMMANDS else "train")
    arguments = parser.parse_intermixed_args(argv)
    if getattr(arguments, "config_name", None):
        arguments.overrides = [*arguments.overrides, config_name_override(arguments.config_name)]
    return run, arguments


def _terminate(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def _without_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


@contextmanager
def _shown_on_terminal(logger_name: str) -> Iterator[None]:
    from mibench.terminal import LogHandler

    handler = LogHandler()
    handler.addFilter(_without_secrets)
    log = logging.getLogger(logger_name)
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers, log.propagate = [], True
        log.setLevel(logging.NOTSET)


def _allow_any_character() -> None:
    """Windows gives redirected output a local encoding, which may lack β, µ or a user's name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    _allow_any_character()
    run, arguments = _parse(list(sys.argv[1:] if argv is None else argv))
    if argv is None:
        _garbage.freeze_at_exit()
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with _shown_on_terminal("mibench"), _shown_on_terminal("hydra_plugins"):
            run(arguments)
    except (MibenchError, OSError) as error:
        if os.environ.get("MIBENCH_DEBUG"):
            raise
        message = redact(str(error).rstrip())
        if isinstance(error, OSError):
            message += f". {remedy_for(error)}"
        print(f"Error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Finished folds are kept; the same command resumes.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
