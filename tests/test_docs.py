"""The docs say what the code does: their examples run, and the output that they show is right."""

import dataclasses
import doctest
import inspect
import math
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TABLES = runpy.run_path(str(ROOT / "docs" / "tables.py"))
NUMBER = r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
NOISE = 1e-6  # A shown error below this is rounding, which differs between machines.


@pytest.mark.parametrize("name", TABLES["PAGES"])
def test_a_generated_page_is_up_to_date(name):
    assert (ROOT / "docs" / name).read_text(encoding="utf-8") == TABLES["PAGES"][name]()


def named_in(item, heading):
    entries = TABLES["entries"](TABLES["sections"](item).get(heading, ""))
    return {name for names in entries for name in names.split(", ")}


def test_every_parameter_and_field_is_described():
    solves = [TABLES["GolikovSolver"].solve, TABLES["Golikov"].solve]
    for function in [*filter(inspect.isfunction, TABLES["PUBLIC"]), *solves]:
        assert named_in(function, "Parameters") == set(inspect.signature(function).parameters) - {
            "self"
        }
        assert {"Returns", "Examples"} <= set(TABLES["sections"](function))
    for cls in TABLES["RESULTS"] + TABLES["REPORTS"]:
        fields = (
            [field.name for field in dataclasses.fields(cls)]
            if dataclasses.is_dataclass(cls)
            else []
        )
        public = {name for name in [*fields, *vars(cls)] if not name.startswith("_")}
        assert named_in(cls, "Attributes") == public - {"title", "rows"}


def is_shown(printed, shown):
    """Compare to three digits, where "..." stands for anything."""
    parts = re.split(f"(\\.\\.\\.|{NUMBER})", " ".join(shown.split()))
    pattern = "".join(
        re.escape(part) if k % 2 == 0 else ".*?" if part == "..." else f"({NUMBER})"
        for k, part in enumerate(parts)
    )
    if not (match := re.fullmatch(pattern, " ".join(printed.split()))):
        return False
    pairs = zip(match.groups(), (part for part in parts[1::2] if part != "..."), strict=True)
    numbers = ([float(text.replace(",", "")) for text in pair] for pair in pairs)
    return all(math.isclose(*pair, rel_tol=1e-3, abs_tol=NOISE) for pair in numbers)


def test_wrong_output_would_be_noticed():
    assert is_shown("cost 2.0001 in 0.3 s", "cost 2.0 in ... s")
    assert not is_shown("cost 2.1", "cost 2.0") and not is_shown("price 2.0", "cost 2.0")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    """The blocks of a page run in turn. Whatever one prints must stand in a text block after it."""
    monkeypatch.chdir(tmp_path)
    blocks = r"^```(python|pycon)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?"
    names = {"__name__": "__main__"}
    for kind, code, shown in re.findall(blocks, page.read_text(encoding="utf-8"), re.M | re.S):
        if kind == "pycon":
            example = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner().run(example).failed, capsys.readouterr().out
        else:
            exec(compile(code, page.name, "exec"), names)
            assert is_shown(printed := capsys.readouterr().out, shown), printed


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
            anchors = {
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings
            }
            assert not anchor or anchor in anchors, f"{page.name}: {path}#{anchor}"
