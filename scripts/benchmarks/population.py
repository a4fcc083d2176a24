"""The automatic corrections, the axis finder and the warnings, on seeded sound and spoilt scans.

    python scripts/benchmarks/population.py --seeds 0:40 --only sound --object wide

Each scan of tests/population is written to a file, read by `tsp.load` with the options that its user
would give, and solved by `tsp.reconstruct` to a gap of 1e-2 or for 40 epochs. Its error is
`‖image − truth‖ / ‖truth‖` in the field of view, after fitting a level or a scale that the data leave
open. A warning is a doubt about the axis, a guess at the angles, or an entry of `Result.warnings` other
than `epoch-limit`.

- A sound scan is *harmed* if its error is over 1.05 times that with `mend=False`.
- It has a *false warning* if it has any, or is refused. `level` is true where there are no flats and
  the sample crosses the detector's edge.
- An *axis* fails if it was sought, lies over one bin from the truth, and no warning is about the axis,
  a poor fit, or the scan's fault.
- A spoilt scan is *silent* if it has no warning, and its error exceeds that of the same scan without
  the fault, and with the true axis, both by half and by 0.03.
- A warning on a spoilt scan is *misnamed* unless its kind is one of the fault's. So is `poor-fit`.

Constants may be fitted on seeds below 10,000. The table is measured on those from 10,000.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[2])]

from _tables import markdown

from tests import population


def verdicts(seeds, kinds=("sound", "spoilt"), **fixed):
    """Yields the verdict on a sound and on a spoilt scan for each seed."""
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            for kind in kinds:
                case = population.draw(seed, kind == "spoilt", **fixed)
                yield population.judge(case, Path(folder))


def tables(found):
    failing = [verdict for verdict in found if verdict.failures]
    counts = Counter(
        (verdict.setting.fault or f"none ({verdict.setting.object})", failure)
        for verdict in failing
        for failure in verdict.failures
    )
    by_fault = [
        {"fault": fault, "failure": failure, "scans": count}
        for (fault, failure), count in sorted(counts.items())
    ]
    summary = {"Automatic steps on a population of scans": population.summary(found)}
    return summary | ({"Its failures": by_fault} if failing else {})


def run(given):
    return tables(list(verdicts(population.JUDGING[: 1 if given.quick else 200])))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", default="10000:10200", help="START:STOP, or a list such as 3,17")
    parser.add_argument("--only", choices=("sound", "spoilt"))
    parser.add_argument("--object", choices=population.OBJECTS)
    parser.add_argument("--beam", choices=population.BEAMS)
    parser.add_argument("--turn", choices=population.TURNS)
    parser.add_argument("--fault", choices=population.FAULTS)
    parser.add_argument("--strength", type=int, choices=range(3))
    parser.add_argument("--all", action="store_true", help="list the scans that pass too")
    parser.add_argument("--messages", action="store_true", help="print corrections and warnings")
    given = parser.parse_args()
    if ":" in given.seeds:
        seeds = range(*map(int, given.seeds.split(":")))
    else:
        seeds = [int(seed) for seed in given.seeds.split(",")]
    names = ("object", "beam", "turn", "fault", "strength")
    fixed = {name: vars(given)[name] for name in names if vars(given)[name] is not None}
    only = "spoilt" if given.fault else given.only
    found = []
    for verdict in verdicts(seeds, [only] if only else ["sound", "spoilt"], **fixed):
        found.append(verdict)
        if verdict.failures or given.all:
            details = [*verdict.corrections, *verdict.messages] if given.messages else []
            print(verdict, *details, sep="\n    ", flush=True)
    for title, rows in tables(found).items():
        print(f"\n## {title}\n\n{markdown(rows)}")
    print(f"{time.process_time() / len(found):.1f} CPU seconds a scan")


if __name__ == "__main__":
    main()
