"""The population's scans are what they claim to be, and a sample of them meets the targets."""

import dataclasses

import numpy as np
import pytest
import scipy
import torch

import torchspdhg as tsp
from tests.helpers import relative
from tests.population import BEAMS, FAULTS, JUDGING, Verdict, draw, judge, summary


@pytest.mark.parametrize("beam", BEAMS)
def test_the_truth_projects_to_the_scan(beam):
    case = draw(1, object="compact", beam=beam)
    geometry, integrals = case.geometry, torch.from_numpy(case.integrals).float()
    truth, judged = case.truth((case.rows if geometry.ndim == 2 else 32, 128, 128))
    A = tsp.operators.Radon(geometry, truth.shape[-geometry.ndim :])
    projected = A(torch.from_numpy(truth).float())
    projected = projected.transpose(0, 1) if geometry.ndim == 2 else projected
    # A grid cannot hold sharp faces, so the two are compared after a slight blur.
    blurred = [
        scipy.ndimage.gaussian_filter(one.numpy(), (0, 1, 1)) for one in (projected, integrals)
    ]
    assert relative(*map(torch.from_numpy, blurred)) < 0.03
    assert truth[judged].sum() > 0.8 * truth.sum()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_changes_the_file_or_the_options_and_is_repeatable(fault, tmp_path):
    def seen(case):
        return case.write(tmp_path).read_bytes(), case.options

    case = draw(0, fault=fault, object="compact")
    assert seen(case) == seen(draw(0, fault=fault, object="compact")) != seen(case.sound())


def test_each_failure_is_counted():
    sound = draw(0).setting
    spoilt = dataclasses.replace(sound, fault="stripes")
    verdicts = {
        "harmed": Verdict(sound, (), error=0.11, reference=0.1),
        "false warning": Verdict(sound, (), axis=3, kinds=["center"]),
        "axis": Verdict(sound, (), axis=-1.1),
        "silent": Verdict(spoilt, ("rings",), error=0.2, reference=0.1),
        "misnamed": Verdict(spoilt, ("rings",), error=0.2, kinds=["rings", "poor-fit"]),
    }
    assert [verdict.failures for verdict in verdicts.values()] == [[name] for name in verdicts]
    counts = [(row["count"], row["of"]) for row in summary(verdicts.values())]
    assert counts == [(1, 3), (1, 3), (1, 2), (1, 2), (1, 2)]


@pytest.mark.parametrize("spoilt", [False, True], ids=["sound", "spoilt"])
def test_the_first_judging_seeds(spoilt, tmp_path):
    """A sample this small can only be held to one failure where the target allows a share."""
    verdicts = [judge(draw(seed, spoilt), tmp_path) for seed in JUDGING[:6]]
    failing = [str(verdict) for verdict in verdicts if verdict.failures]
    failures = [name for verdict in verdicts for name in verdict.failures]
    assert not {"harmed", "axis"} & set(failures), failing
    assert np.unique(failures, return_counts=True)[1].max(initial=0) <= 1, failing


def test_counts_behind_a_rigs_posts_are_not_taken_for_line_integrals(tmp_path):
    case = draw(11063, False)
    with pytest.raises(tsp.InputError, match="pass --values"):
        tsp.load(case.write(tmp_path), **case.options)
