"""The examples in the README and the docs run, and the reference pages are whole."""

import inspect
import re
import shlex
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
    """A table's rows are those printed, with the first figure of each."""
    row = re.compile(r"^ (\S.*?)  +([\d,.]+) ", re.MULTILINE)
    shown, printed = (
        {k: float(x.replace(",", "")) for k, x in row.findall(t)} for t in (shown, printed)
    )
    assert shown
    assert shown == pytest.approx(printed, rel=0.01)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
def test_the_examples_run(cli, page):
    """A page's blocks run in order in one folder. A file's first line names it."""
    done = None
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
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
