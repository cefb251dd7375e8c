"""The examples in the README and the docs run, and the reference pages are whole."""

import inspect
import re
import shlex
import sys
from pathlib import Path

import pytest

import cosim
from cosim import scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|toml|dss|csv|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def assert_shown_as_printed(shown, printed):
    """A table's rows are among those printed, with the first figure of each."""
    row = re.compile(r"^ (\S.*?)  +([\d,.]+) ", re.MULTILINE)
    shown, printed = (
        {" ".join(k.split()): float(x.replace(",", "")) for k, x in row.findall(t)}
        for t in (shown, printed)
    )
    assert shown
    assert shown == pytest.approx({key: printed.get(key) for key in shown}, rel=0.01)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
def test_the_examples_run(cli, page, monkeypatch, request):
    """A page's blocks run in order in one folder. A file's first line names it."""
    monkeypatch.syspath_prepend(Path.cwd())
    request.addfinalizer(lambda: sys.modules.pop("mine", None))
    done = None
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python" and not code.startswith("# mine.py"):
            exec(compile(code, page.name, "exec"), {"__name__": "example"})
        elif language == "sh":
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                done = cli(*words)
                assert (program, done.exit_code) == ("cosim", 0), done.output
                assert "Warning" not in done.output
        elif language == "output":
            assert_shown_as_printed(code, done.output)
        else:
            Path(code.split()[1]).write_text(code, encoding="utf-8")
    assert list(Path().iterdir())


@pytest.mark.parametrize("feeder", ["sce47", "ieee123"])
def test_the_controller_in_cvxpy_is_lindistflow(run, feeder):
    blocks, module = BLOCK.findall(text_of(ROOT / "docs" / "extending.md")), {}
    exec(next(code for _, code in blocks if code.startswith("# mine.py")), module)
    options = {"capacitors": "greedy", "slots": 24, "slot_minutes": 60, "interval_slots": 1}
    ours, built_in = (run(feeder, inverters=i, **options) for i in (module["Qp"](), "lindistflow"))
    assert ours.capacitors.equals(built_in.capacitors)
    for table, column, tolerance in (("inverters", "q_kvar", 0.02), ("slots", "v_min_pu", 1e-6)):
        expected = list(getattr(built_in, table)[column])
        assert list(getattr(ours, table)[column]) == pytest.approx(expected, abs=tolerance)
    assert ours.summary["cost_total"] == pytest.approx(built_in.summary["cost_total"], rel=1e-4)


def anchors_of(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


def test_the_readme_lists_every_page():
    table = text_of(PAGES[0]).partition("## Documentation")[2]
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table]


def test_every_setting_and_public_name_is_described():
    text = "".join(map(text_of, PAGES))
    keys = {key for name in scenario.__all__ for key in getattr(scenario, name).model_fields}
    names = keys | {name for name in cosim.__all__ if name.islower()}
    assert not [name for name in names if not re.search(rf"`(cosim\.|\[+)?{name}\b", text)]


@pytest.mark.parametrize("name", ["run", "assess", "compare", "load_scenario"])
def test_help_names_every_keyword_with_its_type(name):
    parameters = inspect.signature(getattr(cosim, name)).parameters
    assert set(cosim.Scenario.model_fields) - set(parameters) == {"format_version"}
    assert (parameters["slots"].annotation, parameters["slots"].default) == (int | None, None)
