"""`torchspdhg doctor`."""

import json
import warnings
from typing import Any

from torchspdhg.base.files import as_path, check_output, write_json
from torchspdhg.base.plain import plain
from torchspdhg.cli._messages import report, report_table, say
from torchspdhg.lab import check_kernels, describe_machine, time_solves


def run(given: dict[str, Any]) -> int:
    """Fails if a kernel gives a wrong answer."""
    if path := given["report"] and as_path(given["report"]):
        check_output(path, bool(given["overwrite"]))
    with warnings.catch_warnings(record=True) as caught:
        machine, checks = describe_machine(), check_kernels(given["device"])
        solves = time_solves(given["device"]) if path else []
    for warning in caught:
        say(f"warning: {warning.message}")
    if path:
        messages = [str(warning.message) for warning in caught]
        write_json(
            path,
            plain(
                {"version": 1}
                | machine
                | {"checks": checks, "solves": solves, "warnings": messages}
            ),
        )
        say(f"wrote {path}")
    if given["json"]:
        report(json.dumps(plain(machine | {"checks": checks})))
    else:
        for name, value in machine.items():
            report(f"{name:11} {', '.join(value) if isinstance(value, list) else value}")
        report("")
        report_table(checks, list(checks[0]))
    return int(any(check["verdict"] != "ok" for check in checks))
