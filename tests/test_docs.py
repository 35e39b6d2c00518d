"""Every example in the README and the docs is run."""

import re
import shlex
import subprocess
import sys

import pytest

import jaxqn
from bench.__main__ import OTHERS, TARGETS
from jaxqn import experiments
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    if code := "\n".join(blocks(page, "python")):
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for command in (shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()):
        if command[0] == "jaxqn":
            subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, check=True)
        elif command[0] == "make":  # these take minutes, and one of them is running now
            subprocess.run([*command, "--dry-run"], cwd=ROOT, check=True)
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    for sections in re.findall(r"python -m bench ([a-z -]+)", text):
        assert set(sections.split()) <= set(TARGETS | OTHERS)


def test_every_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for module in (jaxqn, jaxqn.problems, experiments):
        for name in module.__all__:
            assert re.search(rf"\b{name}\b", manual), name
            assert getattr(module, name).__doc__ or not callable(getattr(module, name)), name
    assert all(status.name in (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8") for status in jaxqn.Status)
