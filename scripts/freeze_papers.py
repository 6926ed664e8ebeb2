"""Record what conf/ gives as the papers' settings. See mibench/report/papers/README.md."""

from mibench._recipes import freeze
from mibench.report.papers import SETTINGS_FILE

if __name__ == "__main__":
    freeze()
    print(f"Wrote {SETTINGS_FILE}. Check its changes against the papers.")
