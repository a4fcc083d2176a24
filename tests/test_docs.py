"""The manual's code runs, its commands parse, and its links lead somewhere."""

import re
import shlex

import pytest

from tests.helpers import ROOT, write_exchange
from torchspdhg.batch._jobs import read_job_file
from torchspdhg.cli._main import _joined
from torchspdhg.cli._parser import build_parser
from torchspdhg.options import LOADING

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
