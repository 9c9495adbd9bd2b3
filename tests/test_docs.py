import doctest
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import proxcausal as pc
from proxcausal.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    if page.name == "rhc.md":
        monkeypatch.setenv("PROXCAUSAL_DATA", str(request.getfixturevalue("public_data")))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in blocks(page, "python"):
        exec(example, names)
    pyplot.close("all")
    assert isinstance(names["fit"], pc.Fit)


def test_the_readme_command_runs(study, tmp_path, monkeypatch):
    (command,) = (block for block in blocks(PAGES[0], "sh") if "proxcausal estimate" in block)
    monkeypatch.chdir(tmp_path)
    study.data.rename(columns={"a": "dose", "y": "recovery"}).to_csv("data.csv")
    monkeypatch.setattr("sys.argv", shlex.split(command.replace("\\\n", "")))
    with pytest.raises(SystemExit, match="0"):
        main()
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_docstring_examples_run():
    for documented in (pc.estimate, pc.TreatmentBridge):
        (example, *_) = doctest.DocTestFinder().find(documented)
        assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


def test_every_public_name_resolves_and_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for module in (pc, pc.kernels, pc.datasets):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__
            assert name in manual
