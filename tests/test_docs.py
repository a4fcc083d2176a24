"""The manual's code runs, its commands parse, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex
import tomllib

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import ROOT, write_exchange
from tests.surface import parameters, public
from torchspdhg.batch._jobs import read_job_file
from torchspdhg.cli._main import _joined
from torchspdhg.cli._parser import build_parser
from torchspdhg.options import LOADING

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(text, language):
    return re.findall(rf"(?<!not run -->\n)^```{language}\n(.*?)^```", text, re.M | re.S)


@pytest.mark.filterwarnings("error::torchspdhg.TorchspdhgWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    write_exchange(tmp_path / "scan.h5")
    for code in blocks(text, "python"):
        exec(compile(code, page.name, "exec"), names)
    for line in "".join(blocks(text, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("torchspdhg "):
            assert build_parser().parse_args(_joined(shlex.split(line, comments=True)[1:])).command
    for job in (job for job in blocks(text, "toml") if "[[scan]]" in job):
        (tmp_path / "job.toml").write_text(job)
        assert read_job_file(tmp_path / "job.toml", {})
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_reading_option_is_in_the_manual():
    text = (ROOT / "docs/files.md").read_text(encoding="utf-8")
    assert [name for name in LOADING if f"`--{name.replace('_', '-')}" not in text] == []


OBJECTS = {f"{module}.{name}": value for module, _, own in public() for name, value in own.items()}


def test_every_parameter_is_documented():
    def listed(value):
        section = inspect.getdoc(value).partition("Args:\n")[2].partition("\n\n")[0]
        return re.findall(r"^    \**(\w+): ", section, re.M)

    assert [
        name for name, v in OBJECTS.items() if listed(v) != [p.name for p in parameters(v)]
    ] == []


@pytest.mark.parametrize(
    "name", [name for name, value in OBJECTS.items() if ">>>" in value.__doc__]
)
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange(tmp_path / "scan.h5")
    names = {"np": np, "torch": torch, "tsp": tsp}
    example = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed


def test_help_begins_with_the_usual_flags():
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    flags = re.findall(r"^  (--[a-z-]+)", commands["reconstruct"].format_help(), re.M)
    assert flags[:5] == ["--angles", "--center", "--rows", "--tv", "--plot"]


def test_the_oldest_requirements_are_the_lower_bounds():
    bounds = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    oldest = re.findall(r"^\S+==\S+", (ROOT / "requirements-oldest.txt").read_text("utf-8"), re.M)
    assert sorted(bound.replace(">=", "==") for bound in bounds) == sorted(oldest)
