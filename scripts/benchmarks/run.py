"""Every benchmark in one run: python scripts/benchmarks/run.py -o DIR"""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))

from _tables import markdown

PARTS = (
    "passes",
    "targets",
    "fbp",
    "emission",
    "projectors",
    "weight",
    "quality",
    "resources",
    "batches",
    "volumes",
    "population",
    "calibration",
    "gpu_counts",
    "subsets",
    "solution",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="a folder for results.md and the figure"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--device",
        choices=("cpu", "cuda"),
        default="cpu",
        help="with cuda, ASTRA runs on the GPU too",
    )
    parser.add_argument(
        "--peer-seconds",
        type=float,
        default=500,
        help="the peer's limit on the first problem; the others get 4 %%",
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes: a test of the scripts, not a measurement"
    )
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    report = ""
    for part in given.only:
        text = "".join(
            f"## {title}\n\n{markdown(rows)}\n"
            for title, rows in importlib.import_module(part).run(given).items()
        )
        print(text, flush=True)
        (given.output / "results.md").write_text(report := report + text, encoding="utf-8")
