"""`torchspdhg doctor`."""

import json
from typing import Any

from torchspdhg.base.plain import plain
from torchspdhg.cli._messages import report, report_table
from torchspdhg.lab import check_kernels, describe_machine


def run(given: dict[str, Any]) -> int:
    """Fails if a kernel gives a wrong answer."""
    machine, checks = describe_machine(), check_kernels(given["device"])
    if given["json"]:
        report(json.dumps(plain(machine | {"checks": checks})))
    else:
        for name, value in machine.items():
            report(f"{name:11} {', '.join(value) if isinstance(value, list) else value}")
        report("")
        report_table(checks, list(checks[0]))
    return int(any(check["verdict"] != "ok" for check in checks))
