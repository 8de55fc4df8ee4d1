"""The manual's commands run as they are printed, and its links lead somewhere."""

import json
import re
import shlex

import pytest

from support.cases import ROOT, read_rows
from support.commands import tieline_cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page, folder):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    commands = [shlex.split(line, comments=True) for block in blocks for line in block.splitlines()]
    # The demo has tests of its own.
    return [tieline_cli(*words[1:], cwd=folder) for words in commands if words[0] == "tieline" and words[1] != "demo"]


def test_the_commands_page(tmp_path):
    outputs = run_examples(ROOT / "docs" / "commands.md", tmp_path)
    assert len(outputs) == 7
    assert f"Dropped as bad data: {read_rows(tmp_path / 'sim' / 'gross_errors.csv')[-1]['id']}." in outputs[1].stderr
    assert json.loads((tmp_path / "results" / "summary.json").read_text())["frames"] == 5


def test_the_readme(tmp_path):
    run_examples(ROOT / "README.md", tmp_path)
    assert len(read_rows(tmp_path / "results" / "state.csv")) == 118


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
