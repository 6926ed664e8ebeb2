"""Record what conf/ gives as the papers' settings. See mibench/report/papers/README.md."""

from mibench.report.frozen import SETTINGS_FILE, freeze

if __name__ == "__main__":
    freeze()
    print(f"Wrote {SETTINGS_FILE}. Check its changes against the papers.")
