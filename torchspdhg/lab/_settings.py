"""The combinations of a sweep: which make sense, and what each is called."""

import itertools
import numbers
from collections.abc import Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from torchspdhg.base.checks import named, warn
from torchspdhg.errors import InputError
from torchspdhg.lab._subjects import Subject
from torchspdhg.operators.partitions import PARTITIONS
from torchspdhg.solver import sampling as samplings
from torchspdhg.solver import steps as step_rules
from torchspdhg.solver.steps import StepRule

AXES = {
    "subsets": "{} subsets",
    "sampling": "{}",
    "steps": "{} steps",
    "tv": "tv = {}",
    "partition": "{}",
}


class Setting(NamedTuple):
    """One combination, by axis. `proven` says whether theory covers its sampling."""

    values: dict[str, Any]
    labels: dict[str, Any]
    proven: bool
    is_baseline: bool


def listed(choice: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(choice) if isinstance(choice, list | tuple | range | np.ndarray) else [choice]


def _labels(values: Sequence[Any]) -> list[Any]:
    """Objects that print alike get a number."""

    def label(value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return "/".join(f"{v:g}" if isinstance(v, numbers.Real) else str(v) for v in value)
        if isinstance(value, FunctionType):
            return value.__name__
        return value if isinstance(value, str | numbers.Real | None) else repr(value)

    found = [label(value) for value in values]
    return [
        f"{name} #{found[:at].count(name) + 1}"
        if found.count(name) > 1 and is_code(values[at])
        else name
        for at, name in enumerate(found)
    ]


def is_code(value: Any) -> bool:
    """Whether its name may stand for other behaviour next time."""
    ours = type(value).__module__.startswith("torchspdhg.")
    return callable(value) or (isinstance(value, samplings.Sampling | StepRule) and not ours)


def sensible(subject: Subject, grid: Sequence[Sequence[Any]]) -> list[Setting]:
    """Raise now what a run would raise hours later, unless only the combination is at fault."""
    settings, skipped = dict[str, Setting](), dict[str, None]()
    for chosen in itertools.product(*(zip(axis, _labels(axis), strict=True) for axis in grid)):
        values, labels = (dict(zip(AXES, own, strict=True)) for own in zip(*chosen, strict=True))
        sampling, rule = samplings.resolve(values["sampling"]), step_rules.resolve(values["steps"])
        named("partition", values["partition"], dict.fromkeys(PARTITIONS))
        if is_baseline := isinstance(sampling, samplings.PDHG):
            values["subsets"] = labels["subsets"] = 1
        if not isinstance(values["subsets"], numbers.Integral) or values["subsets"] == 1:
            values["partition"] = labels["partition"] = "interleaved"
        if (key := repr(labels)) in settings:
            reason = (
                "pdhg takes all the data in every step"
                if is_baseline
                else "the partition changes nothing"
            )
            skipped[f"repeats of {title(labels, ('subsets', 'sampling'))}: {reason}"] = None
            continue
        problem = subject.problem(values["tv"], values["subsets"], values["partition"])
        try:
            schedule = sampling.schedule(problem)
            if not isinstance(rule, step_rules.Auto | step_rules.Paper):  # which suit every problem
                rule.sizes(problem, schedule)
        except InputError as error:
            skipped[f"{title(labels, ('subsets', 'sampling', 'steps'))}: {error}"] = None
            continue
        settings[key] = Setting(
            values, labels, sampling.proven and schedule.order is None, is_baseline
        )
    if not settings:
        raise InputError(f"no combination can run; {next(iter(skipped))}")
    for reason in skipped:
        warn(f"skipped {reason}")
    return list(settings.values())


def title(labels: dict[str, Any], axes: Sequence[str]) -> str:
    """A combination in words, as far as these axes go."""
    words = (AXES[axis].format(labels[axis]) for axis in axes)
    return ", ".join("1 subset" if word == "1 subsets" else word for word in words)
