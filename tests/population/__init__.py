"""A seeded population of scans, sound and spoilt, on which the automatic steps are judged.

    case = draw(7)                                # a sound scan
    case = draw(7, fault="pitch", strength=2)     # anything of `Setting` can be fixed
    scan = tsp.load(case.write(folder), **case.options)
    case.error(tsp.reconstruct(scan)), case.geometry, case.causes
    judge(case, folder).failures                  # all that, against the targets

Constants are fitted on the seeds `FITTING` and judged on `JUDGING`.
"""

from tests.population.cases import BEAMS, TURNS, Case, Setting, draw
from tests.population.faults import FAULTS
from tests.population.objects import OBJECTS
from tests.population.verdicts import Verdict, judge, summary

FITTING, JUDGING = range(10_000), range(10_000, 20_000)

__all__ = [
    "BEAMS",
    "FAULTS",
    "FITTING",
    "JUDGING",
    "OBJECTS",
    "TURNS",
    "Case",
    "Setting",
    "Verdict",
    "draw",
    "judge",
    "summary",
]
