"""`torchspdhg batch`."""

from typing import Any

from torchspdhg.batch import reconstruct_batch
from torchspdhg.cli._messages import report_table, say
from torchspdhg.cli._parser import BATCHING, take
from torchspdhg.options import LOADING, SOLVING


def run(given: dict[str, Any]) -> int:
    """Fails if any scan did."""
    options = take(given, BATCHING | LOADING | SOLVING)
    client, quiet = options.pop("scheduler", None), options.pop("quiet", False)
    rows = reconstruct_batch(
        given["input"], given["output"], client=client, progress=not quiet, **options
    )
    report_table(rows, ("name", "status", "gap", "epochs", "seconds"))
    for row in rows:
        if row["status"] == "failed" or (row["message"] and not quiet):
            say(
                f"{'error' if row['status'] == 'failed' else 'note'}: {row['name']}: {row['message']}"
            )
    return int(any(row["status"] == "failed" for row in rows))
