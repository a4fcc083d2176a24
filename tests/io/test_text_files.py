import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchspdhg as tsp
from tests.helpers import write_exchange
from torchspdhg.base import files as _files
from torchspdhg.batch._jobs import read_job_file
from torchspdhg.cli import _parser
from torchspdhg.io._angles import parse_list, resolve_angles
from torchspdhg.options import LOADING, SOLVING

ANGLES = [-60.5, -30.25, 0, 12.5, 45, 170.75]
LINES = [f"{angle:g}" for angle in ANGLES]
COMMAS = [line.replace(".", ",") for line in LINES]
LAYOUTS = {
    "plain": "\n".join(LINES),
    "header": "Tilt angle (deg)\n" + "\n".join(LINES) + "\n",
    "comments and blanks": "# made by hand\n\n" + "\n\n".join(f"  {line} # note" for line in LINES),
    "count first": "6\n" + "\n".join(LINES),
    "one line": ", ".join(LINES),
    "index and tab": "\n".join(f"{n}\t{line}" for n, line in enumerate(LINES)),
    "index and colon": "Proj\tAngle(deg)\n"
    + "\n".join(f"{n}: {line}" for n, line in enumerate(LINES, 1)),
    "csv": '"index","angle"\n' + "\n".join(f'{n},"{line}"' for n, line in enumerate(LINES)),
    "named column": "time,angle,current\n"
    + "\n".join(f"{n * 1.5},{line},7.0" for n, line in enumerate(LINES)),
    "decimal commas": "\n".join(COMMAS),
    "index and decimal commas": "\n".join(f"{n};{line}" for n, line in enumerate(COMMAS)),
    "typeset": "\n".join(line.replace("-", "\u2212") + "°" for line in LINES),
}
SAVINGS = [
    ("utf-8", "\n"),
    ("utf-8-sig", "\r\n"),
    ("utf-16", "\r\n"),
    ("utf-16-be", "\n"),
    ("utf-8", "\r"),
]
each_saving = pytest.mark.parametrize(("encoding", "ending"), SAVINGS)


def saved(path, text, encoding="utf-8", ending="\n"):
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    return path


@each_saving
@pytest.mark.parametrize("layout", LAYOUTS)
def test_angle_lists(layout, encoding, ending, tmp_path):
    path = saved(tmp_path / "series.tlt", LAYOUTS[layout], encoding, ending)
    assert np.rad2deg(resolve_angles(path, 6, None, [])) == pytest.approx(ANGLES)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("0,5\n1,5\n2,5\n3,5", [0.5, 1.5, 2.5, 3.5]),
        ("0,0\n1,45\n2,90\n3,135", [0, 45, 90, 135]),
        ("0,00\n1,01\n2,02\n3,03", [0, 1.01, 2.02, 3.03]),
        ("0 0\n1 1\n2 2\n3 3", [0, 1, 2, 3]),
        ("0,45,90,135", [0, 45, 90, 135]),
        ("4\n5\n6\n7", [4, 5, 6, 7]),
        ("0, 0\n1, 45\n2, 90\n3, 135", [0, 45, 90, 135]),
        ('0,"0,5"\n1,"45,5"\n2,"90,5"\n3,"135,5"', [0.5, 45.5, 90.5, 135.5]),
    ],
)
def test_lists_that_look_alike(text, right):
    assert parse_list(text, "list", 4)[0] == right


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("0,1\n1,2\n2,3\n3,4", "decimal or an index"),
        ("1\n2\nthree\n4", "line 3"),
        ("1 5\n7\n9 2\n8 1", "line 2"),
        ("5 1\n7 3\n9 2\n8 1", "2 columns"),
        ("angles\n", "no angles"),
        ("index,angle\n0,\n1,\n2,\n3,", "no angles"),
    ],
)
def test_unclear_lists_are_refused(text, named):
    with pytest.raises(tsp.InputError, match=named):
        parse_list(text, "list", 4)


def test_ranges_and_units(tmp_path):
    notes = []
    assert np.rad2deg(resolve_angles("0:180", 3, None, notes)) == pytest.approx([0, 60, 120])
    assert np.rad2deg(resolve_angles("-60..60.5", 2, None, notes)) == pytest.approx([-60, 60.5])
    assert not notes
    path = saved(tmp_path / "angles.txt", "0\n1.5\n3")
    assert resolve_angles(path, 3, None, notes).tolist() == [0, 1.5, 3] and "radians" in notes[0]
    assert resolve_angles(path, 3, "degrees", notes)[-1] == pytest.approx(np.deg2rad(3))


@each_saving
def test_a_config_file_supplies_options_and_flags_win(encoding, ending, tmp_path):
    write_exchange(tmp_path / "scan.h5")
    saved(tmp_path / "angles.txt", "\n".join(map(str, range(0, 360, 12))))
    config = saved(
        tmp_path / "scan.toml",
        'center = 14.5\n\npixel-size = 0.25\nangles = "angles.txt"\ntv = 2\n',
        encoding,
        ending,
    )
    geometry = tsp.load(
        tmp_path / "scan.h5", config=config, center=15, angle_unit="degrees"
    ).geometry
    assert (geometry.center, geometry.pixel_size, geometry.full_turn) == (15, 0.25, True)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("center = 14,5", "decimal"),
        ("My scan\ncenter = 1", "line 1"),
        ("centre = 1", "unknown option"),
        ("version = 2", "version 2"),
        ("rings = 'no'", "true or false"),
    ],
)
def test_bad_config_files_name_the_cause(text, named, tmp_path):
    with pytest.raises(tsp.InputError, match=named):
        tsp.load(tmp_path, config=saved(tmp_path / "scan.toml", text))


def test_a_job_file_in_an_unknown_code_page_is_refused(tmp_path):
    with pytest.raises(tsp.InputError, match="UTF-8"):
        read_job_file(saved(tmp_path / "job.toml", '[[scan]]\ninput = "café.h5"', "gbk"), {})


def test_the_size_of_a_text_file_is_limited(tmp_path):
    with (path := tmp_path / "huge.txt").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(tsp.InputError, match="limit"):
        _files.read_text(path)


PIECES = st.sampled_from(
    [
        *"0123456789.,;:-+eE \t\n\"'#=[]{}/x°\0",
        "..",
        "nan",
        "inf",
        "1e999",
        "9" * 400,
        "true",
        "٣",
        "²",
        "auto",
        "GB",
    ]
)
NOISE = st.lists(PIECES, max_size=25).map("".join) | st.text(max_size=15)
JOB = (
    "version = 1\n[options]\ntv = 2.5\nangles = [0, 90]\n"
    '[[scan]]\ninput = "a.h5"\nrows = "1:3"\nflats = "f"\n'
)


@st.composite
def damaged(draw, text):
    start = draw(st.integers(0, len(text)))
    return text[:start] + draw(NOISE) + text[start + draw(st.integers(0, 12)) :]


@settings(max_examples=250)
@given(st.one_of(NOISE, *map(damaged, LAYOUTS.values())))
def test_fuzzed_angle_lists(angles):
    with contextlib.suppress(tsp.InputError):
        assert all(isinstance(angle, float) for angle in parse_list(angles, "list", 6)[0])


@settings(max_examples=300)
@given(
    content=damaged(JOB).map(lambda text: text.encode(errors="replace")) | st.binary(max_size=40)
)
def test_fuzzed_job_files(content, tmp_path):
    (path := tmp_path / "job.toml").write_bytes(content)
    with contextlib.suppress(tsp.InputError):
        assert read_job_file(path, {})


@settings(max_examples=200)
@given(NOISE, st.sampled_from(["", "auto:", "joint:", "paper:"]))
def test_fuzzed_option_strings(text, prefix):
    tables = (
        LOADING,
        SOLVING,
        _parser.SWEEPING,
        _parser.BATCHING,
        _parser.DEBLURRING,
    )
    parsers = [
        lambda value, name=name, option=option: option.parse(name, value)
        for table in tables
        for name, option in table.items()
    ]
    for parse in (
        *parsers,
        tsp.sampling.resolve,
        tsp.steps.resolve,
        lambda value: resolve_angles(value, 5, None, []),
    ):
        with contextlib.suppress(tsp.InputError):
            assert parse(prefix + text) is not None
