"""`mibench doctor`: what is installed, and whether each device trains as the CPU does."""

import platform
import shutil
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from mibench.arguments import user_path
from mibench.errors import MibenchError


def add_doctor_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "output_dir",
        nargs="?",
        default="outputs",
        type=user_path,
        help="the folder whose free space is shown; nothing is written to it (default: outputs)",
    )


def run_doctor(arguments: Namespace) -> None:
    from mibench.provenance import versions
    from mibench.terminal import say, show_table

    say(platform.platform(), "bold")
    show_table(["Package", "Version"], versions().items(), left=2)
    say("")
    show_table(["Folder", "Path", "Free GB"], _free_space(arguments.output_dir), left=2)
    say("")
    _check_devices()


def _free_space(output_dir: Path) -> list[list[str]]:
    from mibench.data.public.hosts import dataset_root

    folders = {
        "results": output_dir.absolute(),
        "downloads": dataset_root(None),
        "temporary files": Path(tempfile.gettempdir()),
    }
    rows = []
    for purpose, folder in folders.items():
        try:
            nearest = next(each for each in (folder, *folder.parents) if each.exists())
            free = f"{shutil.disk_usage(nearest).free / 1e9:.1f}"
        except (OSError, StopIteration):  # such as a drive that is not connected
            free = "unknown"
        rows.append([purpose, str(folder), free])
    return rows


def _check_devices() -> None:
    from mibench.config import load_config
    from mibench.runs.study import load_study
    from mibench.terminal import say, show_notes, show_table
    from mibench.training._device_check import STUDY, TOLERANCE, compare_devices
    from mibench.training._devices import cuda_faults
    from mibench.training.task import Task

    say("Training a small MIN2Net on simulated EEG, on each device.", "bold")
    # Windows cannot delete the trials' files while they are mapped.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        config = load_config(STUDY.split()).model_copy(update={"output_dir": Path(folder)})
        study = load_study(config)
        first = next(iter(study.splits.values()))
        checks = compare_devices(config, Task.from_split(study.trials, first))
    rows = [
        [check.device, check.verdict, *(_number(each) for each in (check.loss, check.difference))]
        for check in checks
    ]
    show_table(["Device", "Result", "Validation loss", "Difference"], rows, left=2)
    if any(check.difference is not None for check in checks):
        say(
            "Difference: the largest difference from the CPU in a predicted probability. Up to "
            f"{TOLERANCE} is allowed.",
            "dim",
        )
    show_notes(cuda_faults())
    if errors := [f"{check.device}: {check.error}" for check in checks if check.error]:
        raise MibenchError("\n".join(errors))
    say("Every device in this table works.")


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.4f}"
