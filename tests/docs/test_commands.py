"""The README's and the tutorial's commands run as written, and give what the text says."""

import re
import shutil

import pytest

from docs.tools.pages import ROOT, run_page

pytestmark = pytest.mark.skipif(not all(map(shutil.which, ("cc", "make"))), reason="needs a C compiler and make")


def output_of(words, printed):
    (output,) = (output for code, output in printed.items() if words in code)
    return output


def number_after(label, output):
    return float(re.search(rf"{label}\s+([\d.]+)", output)[1])


def test_the_readme(tmp_path):
    printed = run_page(ROOT / "README.md", tmp_path)
    assert re.search(r"^2010-03", output_of("narxsearch forecast", printed), re.MULTILINE)
    assert (tmp_path / "runs" / "cpi.h").exists()


def test_the_tutorial(tmp_path):
    page = ROOT / "docs" / "tutorial.md"
    printed = run_page(page, tmp_path)
    assert re.findall(r"^\d+", output_of("forecast runs/sunspots", printed), re.MULTILINE) == ["2009", "2010", "2011"]
    assert "sunspots(t-1)" in output_of("show runs/sunspots", printed)
    law = output_of("show runs/tank", printed)
    assert "pump(t-1)" in law and re.search(r"- [\d.]+\*sqrt\(level(_hat)?\(t-1\)\)", law)

    # The tank's own equilibrium and gain at 2.5 V.
    analysis = output_of("narxsearch analyse", printed)
    assert number_after("level =", analysis) == pytest.approx(16, rel=0.03)
    assert number_after(r"pump\s+level", analysis) == pytest.approx(12.8, rel=0.1)
    assert float(output_of("runs/settle", printed)) == pytest.approx(number_after("level =", analysis), abs=0.06)
    assert 70 < number_after("phase margin:", output_of("import control", printed)) < 95

    assert len(output_of("forecast runs/shops", printed).partition("shop,item,time")[2].splitlines()) == 1 + 24 * 6
    assert re.search(r"cider\s+short", output_of("for_series", printed))

    shown = set(re.findall(r"images/tutorial-(\S+\.png)", page.read_text("utf-8")))
    assert shown == {picture.name for picture in (tmp_path / "runs").glob("*.png")}
