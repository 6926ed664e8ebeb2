"""The `mibench` command. Heavy libraries are imported only by the command that needs them."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import NoReturn

from mibench import __version__
from mibench.arguments import add_config_dir, add_overrides, user_path
from mibench.errors import MibenchError

__all__ = ["COMMANDS", "add_config_dir", "add_overrides", "main", "user_path"]

# Each is a module of mibench.commands with `add_arguments(parser)` and `run(arguments)`.
COMMANDS = {
    "inspect": "show the data that would be trained on",
    "audit": "ask whether a run decodes motor imagery or something else",
    "complexity": "count a model's parameters and operations, and time it",
    "list": "list the models, datasets, protocols and experiments",
    "cache": "show and trim the prepared trials",
    "report": "write an HTML report, with its tables and figures",
    "ui": "open MLflow's UI on localhost",
    "predict": "apply a saved decoder to a recording",
    "export": "write a saved decoder as ONNX",
}
EPILOG = """examples:
  mibench                                   MIN2Net on simulated EEG
  mibench model=min2net dataset=openbmi
  mibench model=eegnet dataset=physionet protocol=loso subjects=[1,2,3] n_jobs=2
  mibench -m loss.beta1=0.1,0.5,1 loss.beta2=0.1,0.5,1
  mibench experiment=min2net_beta_grid dataset=bci_iv_2a

commands (each has its own --help):
""" + "\n".join(f"  {name:12}{summary}" for name, summary in COMMANDS.items())


def _parse(argv: list[str]) -> tuple[Callable[[argparse.Namespace], None], argparse.Namespace]:
    if argv and argv[0] in COMMANDS:
        name = argv.pop(0)
        parser = argparse.ArgumentParser(f"mibench {name}", description=COMMANDS[name])
    else:
        name = "train"
        parser = argparse.ArgumentParser(
            "mibench",
            description="Run a motor-imagery EEG study.",
            epilog=EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        parser.add_argument("--version", action="version", version=f"mibench {__version__}")
    command = import_module(f"mibench.commands.{name}")
    command.add_arguments(parser)
    return command.run, parser.parse_intermixed_args(argv)


def _terminate(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def main(argv: Sequence[str] | None = None) -> int:
    run, arguments = _parse(list(sys.argv[1:] if argv is None else argv))
    from mibench.terminal import LogHandler

    log = logging.getLogger("mibench")
    log.handlers, log.propagate = [LogHandler()], False
    log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        run(arguments)
    except (MibenchError, OSError) as error:
        if os.environ.get("MIBENCH_DEBUG"):
            raise
        remedy = " Check the path, its permissions and the free space." * isinstance(error, OSError)
        print(f"Error: {str(error).rstrip()}{'.' * bool(remedy)}{remedy}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Finished folds are kept; the same command resumes.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
        log.handlers, log.propagate = [], True
        log.setLevel(logging.NOTSET)
    return 0
