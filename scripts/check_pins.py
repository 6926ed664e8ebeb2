"""Check that constraints.txt has wheels for every supported Python and system.

uv resolves the pins for another system without installing them. It asks the indexes that pip is
configured for.
"""

import ast
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

# The first release of each, since a package may ask for a later one than a distribution ships.
PYTHONS = ("3.11.0", "3.12.0", "3.13.0")
SYSTEMS = ("x86_64-manylinux_2_35", "x86_64-pc-windows-msvc", "aarch64-apple-darwin")
OLDEST_MACOS = "14.0"
WITHOUT_WHEEL = "antlr4-python3-runtime"  # pure Python, so it needs no compiler


def pip_settings() -> dict[str, str]:
    """What `pip install` would use, from pip's files and the environment."""
    listing = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    listed = dict(line.split("=", 1) for line in listing.splitlines())
    return {
        key.removeprefix(section): ast.literal_eval(value)
        for section in ("global.", "install.", ":env:.")
        for key, value in listed.items()
        if key.startswith(section)
    }


def fault(python: str, system: str, pip: dict[str, str]) -> str:
    """Why the pins do not resolve, or nothing if they do."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--all-extras"]
    command += ["--constraint", "constraints.txt", "--quiet", "--no-python-downloads"]
    command += ["--python-version", python, "--python-platform", system]
    command += ["--only-binary", ":all:", "--no-binary", WITHOUT_WHEEL]
    command += ["--index-strategy", "unsafe-best-match"]  # as pip does, look in every index
    for option in ("index-url", "extra-index-url", "find-links", "trusted-host"):
        command += [f"--{option}={value}" for value in pip.get(option, "").split()]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    for option, variable in (("cert", "SSL_CERT_FILE"), ("proxy", "ALL_PROXY")):
        if option in pip:
            environment[variable] = pip[option]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    return f"Python {python} on {system}:\n{done.stderr}" if done.returncode else ""


if __name__ == "__main__":
    pip = pip_settings()
    with ThreadPoolExecutor(len(SYSTEMS)) as pool:
        faults = list(
            pool.map(lambda case: fault(case[0], case[1], pip), product(PYTHONS, SYSTEMS))
        )
    if any(faults):
        sys.exit("\n".join(filter(None, faults)))
    print(f"The pins resolve for all {len(faults)} pairs of a Python and a system.")
