"""Every figure of docs/reference/performance.md, one benchmark after another. Run it on a quiet machine."""

import subprocess
import sys
from pathlib import Path

LARGE_LIVE = ("live", "--grid=case9241pegase", "--areas=8", "--seconds=30")
RUNS = (
    ("speed",),
    ("hard_starts",),
    ("wrong_models",),
    ("bad_data",),
    ("commands",),
    ("processes",),
    ("continent",),
    ("reading",),
    ("belief_propagation",),
    ("moving_horizon",),
    ("filters",),
    ("feeds",),
    ("dashboard",),
    ("release",),
    ("live",),
    *((*LARGE_LIVE, "--algorithm=linear", f"--rate={rate}") for rate in (60, 30)),
    *((*LARGE_LIVE, "--algorithm=wls", "--meters=scada", f"--rate={rate}") for rate in (30, 10)),
    *((*LARGE_LIVE, "--algorithm=map", "--meters=scada", "--set=prior=bus", f"--rate={rate}") for rate in (30, 10)),
)

if __name__ == "__main__":
    failed = []
    for name, *options in RUNS:
        print(f"\n## {' '.join([name, *options])}", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *options, *sys.argv[1:]]).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
