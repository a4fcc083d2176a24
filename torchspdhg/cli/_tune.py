"""`torchspdhg tune`."""

import json
from typing import Any

from torchspdhg.base.files import as_path
from torchspdhg.base.plain import plain
from torchspdhg.cli._messages import report, report_table, say
from torchspdhg.cli._parser import TUNING, take
from torchspdhg.io import OpenScan, with_arrays
from torchspdhg.lab import tune
from torchspdhg.options import LOADING, loading_of


def run(given: dict[str, Any]) -> int:
    """A stack is tuned on its middle slice. Centres count on the whole, unbinned detector."""
    options: dict[str, Any] = {"device": "auto"} | with_arrays(take(given, TUNING))
    quiet, as_json = options.pop("quiet", False), options.pop("json", False)
    path, loading = as_path(given["input"]), loading_of(options | take(given, LOADING))

    def read(**changes: float) -> Any:
        source = OpenScan(path, loading | changes)
        return source.read() if source.geometry().ndim == 3 else source.read_middle()

    scan = read()
    for note in () if quiet else scan.notes:
        say(f"note: {note}")
    if "centers" in options:
        options["centers"] = {
            center: read(center=center).geometry.center for center in options["centers"]
        }
    rows = tune(scan, output=given["output"], **options)
    if as_json:
        report(json.dumps(plain({"choices": rows, "output": given["output"]})))
    else:
        report_table(rows, list(rows[0]))
        report(f"wrote tune.png and tune.toml in {given['output']}; pass the latter to --config")
    return 0
