"""Every Python block of the README and the docs runs, and every link and public name is real."""

import re
import subprocess
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import cvxonline as co
from cvxonline._compiler.options import Options
from cvxonline._native import extension

matplotlib.use("Agg")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OWNERS = *co.Tracker.__mro__[:-1], co.Step, co.Steps, co.Run, co.Comparison


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_the_code_blocks_run(page, tmp_path, monkeypatch):
    if page.name == "export.md" and extension.core is None:
        pytest.skip(extension.why_missing)
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), scope)
    pyplot.close("all")
    assert len(scope) > 2
    for program, command in re.findall(
        r"```c\n(.*?)```\n\n```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    ):
        Path("main.c").write_text(program)
        assert "0.002 m" in subprocess.check_output(command, shell=True, text=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], file


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_api_page_and_the_docstrings_cover_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    options = [field.name for field in fields(Options)]
    members = [name for owner in OWNERS for name in vars(owner) if name[0] != "_"]
    assert [
        name
        for name in [*co.__all__, *options, *members]
        if not re.search(rf"`(co\.)?{name}\b", page)
    ] == []
    assert [name for name in options if f"{name}:" not in co.compile.__doc__] == []
    assert [name for name in co.__all__ if not getattr(co, name).__doc__] == []
