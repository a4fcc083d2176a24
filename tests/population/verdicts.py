"""A case as its user meets it, through `tsp.load` and `tsp.reconstruct`, and what became of it.

scripts/benchmarks/population.py states the definitions.
"""

import math
import warnings
from dataclasses import dataclass, field

import torch

import torchspdhg as tsp
from tests.population.cases import Setting

SOLVING = {"tol": 1e-2, "epochs": 40}
HARM, WRONG_FACTOR, WRONG_MARGIN = 1.05, 1.5, 0.03


@dataclass
class Verdict:
    """`error` and `reference` are NaN where they were not needed, and `axis` where it was given."""

    setting: Setting
    causes: tuple[str, ...]
    axis: float = math.nan
    error: float = math.nan
    reference: float = math.nan
    misfit: float = math.nan
    kinds: list[str] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    corrections: list[str] = field(default_factory=list)

    @property
    def named(self):
        """For each warning, whether it names the true cause. A refusal is no warning."""
        return [kind in self.causes for kind in self.kinds if kind != "refused"]

    @property
    def failures(self):
        """Those of "harmed", "false warning", "axis", "silent" and "misnamed" that apply."""
        doubted = {"center", "poor-fit", "refused", *self.causes} & set(self.kinds)
        found = {"axis": abs(self.axis) > 1 and not doubted}
        if self.setting.fault is None:
            found["harmed"] = self.error > HARM * self.reference
            found["false warning"] = bool(self.kinds)
        else:
            allowed = max(WRONG_FACTOR * self.reference, self.reference + WRONG_MARGIN)
            found["silent"] = self.error > allowed and not self.kinds
            found["misnamed"] = not all(self.named)
        return [name for name, failed in found.items() if failed]

    def __str__(self):
        figures = {"axis off by": self.axis, "error": self.error, "against": self.reference}
        figures["misfit"] = self.misfit
        shown = [f"{name} {value:.3f}" for name, value in figures.items() if not math.isnan(value)]
        return (
            f"{self.setting} | {', '.join(self.failures) or 'ok'} | {' '.join(shown)} {self.kinds}"
        )


def judge(case, folder, **options):
    """Load and solve a case in `folder`. `options` are further ones for `tsp.load`."""
    verdict = Verdict(case.setting, case.causes)
    with warnings.catch_warnings(action="ignore", category=tsp.TorchspdhgWarning):
        path, given = case.write(folder), case.options | options
        try:
            scan = tsp.load(path, **given)
            result = tsp.reconstruct(scan, **SOLVING)
        except tsp.InputError as refusal:
            verdict.kinds, verdict.messages = ["refused"], [str(refusal)]
            return verdict
        _record(verdict, case, scan, result)
        if "center" not in given:
            verdict.axis = result.settings["center"] - case.center
        if case.setting.fault is None:
            plain = tsp.load(path, **(given | {"mend": False}))
            same = plain.geometry == scan.geometry and torch.equal(plain.sinogram, scan.sinogram)
            verdict.reference = verdict.error if same else _unaided_error(case, plain)
        elif not verdict.kinds:
            twin = case.sound()
            told = twin.options | {"center": twin.center, "mend": False}
            verdict.reference = _unaided_error(twin, tsp.load(twin.write(folder), **told))
    return verdict


def _unaided_error(case, scan):
    return case.error(tsp.reconstruct(scan, mend=False, **SOLVING))


def _record(verdict, case, scan, result):
    verdict.error, verdict.misfit = case.error(result), float(result.misfit)
    verdict.corrections = [str(note) for note in scan.notes if note.kind == "mend"]
    said = {entry["kind"]: entry["message"] for entry in result.warnings}
    said.pop("epoch-limit", None)  # which tells of our own cap, and nothing of the scan
    for note in scan.notes:
        if note.kind == "doubt" and note not in said.values():
            said.setdefault("center" if "--center" in note else "doubt", str(note))
        elif note.kind == "guess" and "--angles" in note:
            said.setdefault("angles", str(note))
    if "level" in case.left_open and not case.setting.flats:
        said.pop("level", None)  # which is true of the sound scan too
    verdict.kinds, verdict.messages = list(said), list(said.values())


def summary(verdicts):
    """The rows of the benchmark's table."""
    sound = [verdict for verdict in verdicts if verdict.setting.fault is None]
    spoilt = [verdict for verdict in verdicts if verdict.setting.fault]
    sought = [verdict for verdict in verdicts if not math.isnan(verdict.axis)]

    def failed(name, among):
        return [name in verdict.failures for verdict in among]

    named = [hit for verdict in spoilt for hit in verdict.named]
    rows = [
        ("Sound scans harmed by an automatic step", failed("harmed", sound), "none"),
        ("Sound scans with a false warning", failed("false warning", sound), "≤ 2 %"),
        ("Axes more than one bin off, with no doubt", failed("axis", sought), "none"),
        ("Spoilt scans that are wrong in silence", failed("silent", spoilt), "≤ 2 %"),
        ("Warnings that name the true cause", named, "≥ 90 %"),
    ]
    return [
        {
            "measure": name,
            "count": sum(hits),
            "of": len(hits),
            "share": f"{100 * sum(hits) / max(len(hits), 1):.1f} %",
            "target": target,
        }
        for name, hits, target in rows
    ]
