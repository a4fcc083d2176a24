"""A warning about a scan: its kind, what was seen, and the flags that cure it."""

import re
from collections.abc import Iterable

from torchspdhg.base.notes import as_note

Finding = dict[str, str]


def finding(kind: str, message: str, cure: str) -> Finding:
    """One entry of `Result.warnings`.

    `cure` is flags that can be added to the command as they stand, such as "--beam-hardening auto".
    The message ends with them, in brackets.
    """
    return {"kind": kind, "message": f"{message} ({cure})", "cure": cure}


def without_spent_cures(
    found: Iterable[Finding], notes: Iterable[str], flags: Iterable[str] = ()
) -> list[Finding]:
    """The findings, of which none advises one of `flags`, or a step that the `notes` record.

    The fault is then still there, so its warning stays, and points to the residual instead.
    """
    steps = (note for note in map(as_note, notes) if note.kind == "step")
    spent = {*flags, *(end[1] for note in steps if (end := re.search(r"\((--[\w-]+)\)$", note)))}

    def revised(entry: Finding) -> Finding:
        cure = entry["cure"]
        if (flag := cure.removesuffix(" auto")) not in spent:
            return entry
        text = entry["message"].removesuffix(f" ({cure})")
        return finding(entry["kind"], f"{text}; {flag} has not cured it", "--plot residual.png")

    return [revised(entry) for entry in found]


def findings_in(notes: Iterable[str]) -> list[Finding]:
    """The warnings among a scan's notes, each of which ends with its cure in brackets."""
    found = []
    for note in map(as_note, notes):
        if note.warns or note.kind in ("lost-views", "values"):
            cure = re.search(r"\((--[^()]*)\)$", note)
            found.append({"kind": note.kind, "message": note.text, "cure": cure[1] if cure else ""})
    return found
