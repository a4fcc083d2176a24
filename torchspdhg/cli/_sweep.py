"""`torchspdhg sweep`."""

import math
from typing import Any

from torchspdhg.base.files import as_path
from torchspdhg.cli._demo import phantom_scan
from torchspdhg.cli._messages import report, report_table, say
from torchspdhg.cli._parser import PHANTOM, SWEEPING, take
from torchspdhg.errors import InputError
from torchspdhg.io import OpenScan, with_arrays
from torchspdhg.lab import sweep
from torchspdhg.options import LOADING, loading_of


def run(given: dict[str, Any]) -> int:
    """A stack is studied through its middle slice."""
    options: dict[str, Any] = {"device": "auto"} | with_arrays(take(given, SWEEPING))
    loading, phantom = take(given, LOADING), take(given, PHANTOM)
    quiet = options.pop("quiet", False)
    if unused := phantom if given["input"] else loading:
        flag = next(iter(unused)).replace("_", "-")
        subject = "a file" if given["input"] else "the phantom"
        raise InputError(f"--{flag} does not apply to {subject}")
    if given["input"]:
        source = OpenScan(as_path(given["input"]), loading_of(options | loading))
        scan = source.read() if source.geometry().ndim == 3 else source.read_middle()
    else:
        scan = phantom_scan(**phantom)
    for note in () if quiet else scan.notes:
        say(f"note: {note}")
    ranking = sweep(scan, output=given["output"], progress=not quiet, **options)
    rows = [row | {"over_the_seeds": _spread(row)} for row in ranking]
    columns = [name for name in rows[0] if not name.endswith(("_min", "_max"))]
    columns.insert(columns.index("seconds_to_target") + 1, columns.pop())
    report_table(rows, columns)
    for row in (row for row in ranking if row["rank"] == 1 and row["tied_with"]):
        report(
            f"at tv {row['tv']:g}, rank 1 cannot be told apart from {row['tied_with'].replace(' ', ', ')}"
        )
    report(f"wrote sweep.csv, ranking.csv, sweep.png and sweep.pdf in {given['output']}")
    return 0


def _spread(row: dict[str, Any]) -> str:
    return (
        "-"
        if math.isinf(row["seconds_min"])
        else f"{row['seconds_min']:.3g} to {row['seconds_max']:.3g}"
    )
