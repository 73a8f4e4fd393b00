"""The pages that list things list all of them."""

import re

import pytest

import narxsearch
from docs.tools.pages import ROOT
from narxsearch.cli.main import COMMANDS, main

DOCS = ROOT / "docs"


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {page.name for page in DOCS.glob("*.md")} - {"index.md"}


def test_the_reference_has_every_public_name():
    assert set(re.findall(r"::: narxsearch\.(\w+)", (DOCS / "reference.md").read_text("utf-8"))) == {
        *narxsearch.__all__
    }


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_line_page_has_every_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE))
    page = (DOCS / "command-line.md").read_text("utf-8")
    assert f"| `{command} " in page
    assert flags and flags <= set(re.findall(r"--[a-z-]+", page))
