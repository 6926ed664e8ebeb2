"""Record mibench's code as released, or with --check see that it is. See docs/development.md."""

import sys

from mibench.code.release import describe_package, seal, sealed

if __name__ == "__main__":
    if "--check" not in sys.argv:
        seal()
    elif describe_package() != sealed():
        sys.exit("mibench/sealed.json is out of date. Run `make seal`; see docs/development.md.")
