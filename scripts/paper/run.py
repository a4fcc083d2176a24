"""Rerun the experiments of Alacaoglu, Fercoq and Cevher: python scripts/paper/run.py -o DIR"""

import argparse
import os
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))

import datasets
import experiments
from _tables import markdown

from torchspdhg.report import save_figure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "-o", "--output", type=Path, required=True, help="a folder for the figures and tables"
)
parser.add_argument("--quick", action="store_true", help="few epochs and small stand-ins")
parser.add_argument(
    "--shrink", type=int, default=10, help="stand-ins have this many times fewer rows (default: 10)"
)
for name in datasets.SHAPES:
    parser.add_argument(
        f"--{name}",
        type=Path,
        metavar="FILE",
        help="a LIBSVM file to use instead of a synthetic set",
    )
given = parser.parse_args()
if not given.w8a and (w8a := Path(os.environ.get("TORCHSPDHG_DATA", ""), "libsvm/w8a")).is_file():
    given.w8a = w8a
try:
    sets = {
        name: datasets.load(name, vars(given)[name], 100 if given.quick else given.shrink)
        for name in datasets.SHAPES
    }
except (OSError, ValueError) as error:
    sys.exit(f"error: cannot read a LIBSVM file: {error}")
epochs = 3 if given.quick else 150


def chosen(*names):
    return [sets[name] for name in names]


given.output.mkdir(parents=True, exist_ok=True)
for name, experiment in {
    "basis-pursuit": lambda: experiments.basis_pursuit(20 if given.quick else 400),
    "ridge": lambda: experiments.regression(
        experiments.ridge_cases, chosen("w8a", "sector", "YearPredictionMSD"), epochs
    ),
    "lasso": lambda: experiments.regression(
        experiments.lasso_cases, chosen("w8a", "mnist", "rcv1"), epochs
    ),
    "rates": lambda: experiments.rate_study(200 if given.quick else 10_000),
}.items():
    figure, table = experiment()
    save_figure(figure, given.output / f"{name}.png", dpi=90)
    (given.output / f"{name}.md").write_text(markdown(table), encoding="utf-8")
    print(f"{name}\n\n{markdown(table)}", flush=True)
