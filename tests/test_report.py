"""The report of a run and of a comparison, as data, as files, and in a browser."""

import base64
import json
import re
import shutil
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import cosim
from cosim.report import _page, _reading, _write
from cosim.report._clock import TimeAxis
from cosim.report._comparison_page import comparison_page
from cosim.report._drawing import house_style
from cosim.report._layout import _diagram
from cosim.report._phases import phase_groups
from cosim.report._reading import Run
from cosim.report._run_page import run_page
from cosim.report._thinning import COLUMNS, extremes
from cosim.report._voltage_charts import model_parity, voltage_envelope

FEEDER = """
New Circuit.small basekv=12.47 bus1=head
New Line.one bus1=head bus2=middle r1=0.3 x1=0.6 r0=0.6 x0=1.2 length=2 {units}
New Line.two bus1=middle bus2=faraway r1=0.3 x1=0.6 r0=0.6 x0=1.2 length=3 {units}
New Line.three bus1=middle.2 bus2=spur.2 phases=1 r1=0.3 x1=0.6 length=1 {units}
New Load.town bus1=faraway kv=12.47 kw=2500 kvar=900 vminpu=0 vlowpu=0
New Load.farm bus1=spur.2 phases=1 kv=7.2 kw=200 kvar=50
Set VoltageBases=[12.47]
CalcVoltageBases
"""
DEVICES = """
New Capacitor.bankname bus1=faraway kv=12.47 kvar=600
New PVSystem.plantname bus1=faraway kv=12.47 kva=1500 pmpp=1000
SetBusXY bus=head x=0 y=0
SetBusXY bus=middle x=2 y=1
SetBusXY bus=faraway x=5 y=1
"""
HOSTILE = {
    "faraway": "<img src=x onerror=alert(1)>$\\frac$",
    "plantname": "_$x^^$</table>变电站",
    "bankname": "<script>alert(2)</script>" + "long" * 50,
}
RUN_FIGURES = {
    *("voltage_envelope", "voltage_distance", "model_parity", "model_error", "power"),
    *("map_voltage", "map_error", "bank_states", "inverter_output", "inverter_limits"),
    "running_cost",
}
# The share of each row of figures and tables that they fill.
ROW_SHARES = """[...document.querySelectorAll('.grid')].flatMap(grid => {
  const rows = {};
  for (const item of grid.children)
    rows[item.offsetTop] = (rows[item.offsetTop] || 0) + item.offsetWidth / grid.offsetWidth;
  return Object.values(rows);
})"""


def write_feeder(folder, devices=DEVICES, units="units=km"):
    path = folder / "small.dss"
    path.write_text(FEEDER.format(units=units) + devices)
    return path


def run_loads(folder, multipliers, **options):
    """Run the feeder on these loads. The power flow has no solution at a multiplier of 90."""
    profile = folder / "load.csv"
    profile.write_text("load\n" + "".join(f"{value}\n" for value in multipliers))
    return cosim.run(
        write_feeder(folder),
        out=folder / "out",
        load_profile=profile,
        load_values="multiplier",
        load_step_seconds=60,
        **{"capacitors": "fixed"} | options,
    )


def page_of(folder):
    with house_style():
        if (folder / "comparison.json").exists():
            return comparison_page(cosim.load_comparison(folder))
        return run_page(cosim.Result(folder))


def charts_of(page):
    return {chart.name: chart for chart in page.charts}


def rows_of(page, name):
    return next(t.rows for section in page.sections for t in section.tables if t.name == name)


def figure_in(text):
    return float(re.search(r"-?[\d,.]+(e-?\d+)?", text)[0].replace(",", ""))


def heights(axes, label):
    (drawn,) = (c for c in axes.collections if c.get_label() == label)
    return np.concatenate([path.vertices[:, 1] for path in drawn.get_paths()])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return cosim.run(write_feeder(folder), out=folder / "out", slots=1000, capacitors="random")


@pytest.fixture
def copy(result, tmp_path):
    return shutil.copytree(result.folder, tmp_path / "copy")


@pytest.fixture(scope="module")
def hostile(result, tmp_path_factory):
    """The report of the run, with names that would break HTML or mathtext."""
    folder = shutil.copytree(result.folder, tmp_path_factory.mktemp("hostile") / "out")
    for path in [*folder.glob("*.csv"), folder / "summary.json"]:
        text = path.read_text(encoding="utf-8")
        for name, new in HOSTILE.items():
            text = text.replace(name, json.dumps(new)[1:-1] if path.suffix == ".json" else new)
        path.write_text(text.replace("small.dss", "</title><b>small"), encoding="utf-8")
    with matplotlib.rc_context({"text.usetex": True}):
        path = cosim.write_report(folder)
        assert matplotlib.rcParams["text.usetex"]
    return path


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    options = {"capacitors": "fixed,random,oracle", "seeds": "0,1,2", "slots": 120}
    comparison = cosim.compare(write_feeder(folder), out=folder / "out", **options)
    cosim.write_report(comparison.folder)
    return comparison


@pytest.fixture
def one_chart(monkeypatch):
    """Draw only a run's first figure, for tests of the files around it."""

    def page(result):
        sections = [_page.Section("Voltage", [voltage_envelope(Run(result))])]
        return _page.Page("Title", "", [], [], sections, {}, [], [])

    monkeypatch.setattr(_write, "run_page", page)


def test_the_page_embeds_the_figures_that_it_lists(hostile):
    figures = hostile.parent / "figures"
    listed = json.loads((figures / "figures.json").read_text())
    assert set(listed) == {f"{name}.png" for name in RUN_FIGURES}
    assert {path.name for path in figures.iterdir()} == {*listed, "figures.json"}
    embedded = re.findall(rb'src="data:image/png;base64,([^"]+)"', hostile.read_bytes())
    assert [base64.b64decode(png) for png in embedded] == [
        (figures / name).read_bytes() for name in listed
    ]


def test_names_are_escaped_and_folders_are_not_shown(hostile, result):
    html = hostile.read_text(encoding="utf-8")
    assert "&lt;img src=x onerror=alert(1)&gt;" in html
    assert not re.search("<script|<b>|<img src=x", html)
    assert result.folder.parent.name not in html


def test_the_numbers_shown_are_those_of_the_tables(result):
    page, slots, nodes = page_of(result.folder), result.slots, result.nodes.set_index("node")
    expected = {
        "Lowest voltage": pytest.approx(slots["v_min_pu"].min(), abs=5e-5),
        "Highest voltage": pytest.approx(slots["v_max_pu"].max(), abs=5e-5),
        "Time out of band": pytest.approx(100 * (slots["nodes_out_of_band"] > 0).mean(), rel=5e-3),
        "Largest model error": pytest.approx(slots["error_max_pu"].max(), rel=5e-3),
        "Total cost": pytest.approx(result.intervals["cost_total"].sum(), rel=5e-4),
        "Energy from the source": pytest.approx(slots["source_kw"].sum() / 60, abs=0.05),
        "PV delivered": pytest.approx(slots["pv_kw"].sum() / 60, abs=0.05),
        "Highest unbalance": pytest.approx(100 * slots["unbalance_max"].max(), abs=0.005),
        "Highest loading": pytest.approx(100 * slots["loading_max"].max(), abs=0.05),
        "Tap steps": 0,
        "Losses": pytest.approx(slots["losses_kw"].sum() / 60, abs=0.05),
        "Bank operations": result.intervals["switches"].sum(),
    }
    assert {name: figure_in(cell.text) for name, cell in page.headlines.items()} == expected
    voltages = nodes[["v_min_pu", "v_mean_pu", "v_max_pu"]]
    rows = rows_of(page, "worst_voltage")
    assert rows[0][0].text == (voltages - 1).abs().max(axis=1).idxmax()
    for name, *cells in rows:
        shown = [float(cell.text) for cell in cells]
        assert shown == pytest.approx(voltages.loc[name.text].tolist(), abs=5.1e-5)
    errors = [float(row[1].text) for row in rows_of(page, "worst_error")]
    assert errors == sorted(nodes["error_max_pu"], reverse=True)
    assert page.cautions == ["Synthetic data: load and PV are generated, not measured."]
    assert not page.alerts

    charts = charts_of(page)
    envelope = charts["voltage_envelope"].figure.axes[0]
    assert heights(envelope, "Lowest node").min() == slots["v_min_pu"].min()
    assert heights(envelope, "Highest node").max() == slots["v_max_pu"].max()
    distance = charts["voltage_distance"].figure.axes[0]
    assert distance.get_xlabel().endswith(", km")
    (phase_2,) = (line for line in distance.lines if line.get_label() == "Phase 2")
    worst = result.voltages_ac.iloc[slots["cost_ac"].argmax()].filter(like=".2")
    assert phase_2.get_ydata() == pytest.approx(worst.to_numpy(), abs=2e-7)
    assert "1 of 4 buses" in charts["map_voltage"].caption


def test_a_sampled_parity_plot_says_so_and_keeps_the_extremes(result, monkeypatch):
    monkeypatch.setattr("cosim.report._voltage_charts._PARITY_POINTS", 20)
    chart = model_parity(Run(result))
    ac, model = chart.figure.axes[0].lines[0].get_data()
    assert chart.caption.startswith("A sample")
    assert len(ac) <= 6 * len(result.nodes)
    found = (ac.min(), ac.max(), np.abs(model - ac).max())
    keys = ("v_min_pu", "v_max_pu", "error_max_pu")
    assert found == pytest.approx([result.summary[key] for key in keys], abs=2e-7)


@given(st.integers(1, 30_000), st.integers(0, 100))
def test_thinning_keeps_the_extremes_of_every_stretch(length, seed):
    values = np.random.default_rng(seed).normal(size=length)
    values[1::7] = np.nan
    thin = extremes(values)
    assert len(thin.low) <= COLUMNS
    stretches = pd.Series(values).groupby(np.searchsorted(thin.edges, range(length), "right"))
    np.testing.assert_array_equal(thin.low, stretches.min())
    np.testing.assert_array_equal(thin.high, stretches.max())


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_sampled_rows_are_those_of_the_table(result, copy, line_end):
    path = copy / "voltages_ac.csv"
    path.write_bytes(path.read_bytes().replace(b"\n", line_end))
    slots = [999, 0, 1, 2, 9, 10, 100, 99, 998]
    rows = Run(cosim.Result(copy)).voltages("voltages_ac", slots, [6, 0])
    assert rows == pytest.approx(result.voltages_ac.iloc[slots, [7, 1]].to_numpy(), abs=1e-12)


def test_inverters_read_in_chunks_match_the_whole_table(result, monkeypatch):
    monkeypatch.setattr(_reading, "_CHUNK_ROWS", 100)
    output, table = Run(result).inverters(), result.inverters
    stretches = table["q_kvar"].groupby(
        np.searchsorted(output.q_kvar.edges, table["slot"], "right")
    )
    assert output.q_kvar.low[:, 0] == pytest.approx(stretches.min().to_numpy())
    assert output.q_kvar.high[:, 0] == pytest.approx(stretches.max().to_numpy())
    assert output.mean_kvar[:, 0] == pytest.approx(stretches.mean().to_numpy())
    share = table["q_kvar"] / table["q_limit_kvar"]
    assert output.slots_injecting[0] == (share >= 0.99).sum() > 0
    assert output.slots_absorbing[0] == (share <= -0.99).sum()


def test_the_legs_of_a_service_are_not_called_phases():
    names = ["main.1", "main.2", "home.1", "home.2", "shop.1", "shop.2", "shop.3", "d.3-1", "n.4"]
    nodes = pd.DataFrame([name.split(".") for name in names], columns=["bus", "phase"])
    groups = phase_groups(nodes.assign(base_kv=[7.2] * 2 + [0.12] * 5 + [4.8, 7.2]))
    assert groups.tolist() == [
        *("Phase 1", "Phase 2", "Split-phase leg", "Split-phase leg"),
        *("Phase 1", "Phase 2", "Phase 3", "Line to line 3-1", "Other"),
    ]


@pytest.mark.filterwarnings("error")
def test_one_slot_of_a_feeder_with_no_devices_coordinates_or_length_unit(tmp_path):
    feeder = write_feeder(tmp_path, devices="", units="")
    page = page_of(cosim.run(feeder, out=tmp_path / "out", slots=1, capacitors="fixed").folder)
    charts = charts_of(page)
    assert set(charts) == {n for n in RUN_FIGURES if not n.startswith(("bank", "inverter"))}
    assert "km" not in charts["voltage_distance"].figure.axes[0].get_xlabel()
    assert "a diagram" in charts["map_voltage"].caption


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=60))
def test_a_diagram_has_no_crossings_and_no_two_buses_in_one_place(choices):
    parents = {"0": ""} | {str(n + 1): str(pick % (n + 1)) for n, pick in enumerate(choices)}
    points = _diagram(parents)
    assert len(set(map(tuple, points.values()))) == len(parents)
    lines = [(*points[parent], *points[bus]) for bus, parent in parents.items() if parent]
    for (x, y, x_to, y_to), (other_x, other_y, _, other_y_to) in combinations(lines, 2):
        assert x_to > x
        assert x != other_x or (y - other_y) * (y_to - other_y_to) >= 0


@pytest.mark.parametrize(
    ("start", "minutes", "steps", "ticks"),
    [
        ("2024-06-03 06:10", 1, 60, {0: "06:10", 20: "06:30", 60: "07:10"}),
        ("2024-02-28 18:00", 15, 192, {24: "29 Feb", 72: "12:00", 120: "1 Mar"}),
        ("2001-01-01 00:00", 5, 2016, {0: "Day 1", 576: "Day 3"}),
        ("2024-06-03 12:00", 1 / 60, 30, {5: "12:00:05"}),
    ],
)
def test_time_axes_show_the_clock(start, minutes, steps, ticks):
    axes = Figure().add_subplot()
    TimeAxis(pd.Timestamp(start).to_pydatetime(), minutes).mark(axes, steps)
    shown = {round(t.get_position()[0], 6): t.get_text() for t in axes.get_xticklabels()}
    assert ticks.items() <= shown.items()
    assert len(shown) <= 7


def test_a_page_has_the_runs_own_clock_band_and_unit(tmp_path):
    options = {"inverters": "off", "objective": "losses", "v_min_pu": 0.96, "start_slot": 90}
    page = page_of(run_loads(tmp_path, [1] * 100, **options).folder)
    charts = charts_of(page)
    envelope = charts["voltage_envelope"].figure.axes[0]
    assert envelope.get_xticklabels()[0].get_text() == "01:30"
    assert [line.get_ydata()[0] for line in envelope.lines] == [0.96, 1.05]
    assert "0.96-1.05 pu" in page.headlines["Time out of band"].detail
    assert page.headlines["Total cost"].text.endswith(" kWh")
    assert charts["running_cost"].figure.axes[0].get_ylabel() == "Cost per interval, kWh"


def test_slots_that_did_not_converge_are_gaps_even_in_every_kept_row(tmp_path):
    result = run_loads(tmp_path, [90, 1, 0.5, 1, 90, 1], voltages_every=4, capacitors="oracle")
    page = page_of(result.folder)
    assert "did not converge in 2 of 6 slots" in page.alerts[0]
    charts = charts_of(page)
    marks = charts["voltage_envelope"].figure.axes[0].lines[-1]
    assert marks.get_xdata().tolist() == [0.5, 4.5]
    assert "1 of 4 slots" in charts["model_parity"].caption
    assert page.cautions[0] == "Synthetic data: PV is generated, not measured."
    assert result.summary["searched_on"] in page.cautions[1]
    assert "sees the future" in page.subtitle
    assert "sees the future" in charts["bank_states"].caption


def test_a_failed_run_with_no_solved_slot_says_so(tmp_path):
    with pytest.raises(cosim.RunError):
        run_loads(tmp_path, [90] * 30)
    html = cosim.write_report(tmp_path / "out").read_text(encoding="utf-8")
    assert "This run failed: it stopped after 10 of 30 slots." in html
    assert "nothing to plot" in html


@pytest.mark.parametrize(("stop_at", "kept"), [(0, 0), (725, 725)])
def test_an_interrupted_run_is_shown_as_far_as_it_was_saved(tmp_path, stop_at, kept):
    def interrupt(done, total):
        if done >= stop_at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_loads(tmp_path, [0.8] * 800, progress=interrupt)
    for table in ("voltages_ac", "voltages_model", "inverters", "slots"):
        with (tmp_path / "out" / f"{table}.csv").open("a") as file:
            file.write("725,0.1,0.")
    page = page_of(tmp_path / "out")
    assert "incomplete" in page.alerts[0]
    assert f"{kept} of 800 slots" in page.alerts[0]
    assert set(charts_of(page)) == (RUN_FIGURES if kept else set())


def test_learning_and_moving_taps_get_figures(copy):
    intervals = pd.read_csv(copy / "intervals.csv")
    intervals.assign(epsilon=0.5, loss=2.0).to_csv(copy / "intervals.csv", index=False)
    taps = {"slot": range(1000), "still": 1.0, "moving": [1.0] * 999 + [1.05]}
    pd.DataFrame(taps).to_csv(copy / "regulators.csv", index=False)
    charts = charts_of(page_of(copy))
    assert len(charts["learning_curve"].figure.axes) == 3
    assert [axes.get_title("left") for axes in charts["regulator_taps"].figure.axes] == ["moving"]


def test_a_page_over_the_limit_gets_coarser_figures(result, monkeypatch):
    section = _page.Section("Voltage", [voltage_envelope(Run(result))])
    page = _page.Page("Title", "", [], [], [section], {}, [], [])
    limit = len(_page.render(page)[0]) - 1
    monkeypatch.setattr(_page, "MAX_PAGE_BYTES", limit)
    assert len(_page.render(page)[0]) < limit


@pytest.mark.usefixtures("one_chart")
def test_a_second_report_replaces_only_the_first(copy):
    figures = copy / "figures"
    figures.mkdir()
    (figures / "figures.json").write_text('["old.png", "voltage_envelope.png"]')
    for name in ("old.png", "voltage_envelope.png", "mine.png"):
        (figures / name).write_text("earlier")
    assert cosim.write_report(copy) == copy / "report.html"
    assert {p.name for p in figures.iterdir()} == {
        "figures.json",
        "voltage_envelope.png",
        "mine.png",
    }
    assert (figures / "voltage_envelope.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("one_chart")
@pytest.mark.parametrize(
    "name", ["figures", "figures/figures.json", "figures/voltage_envelope.png", "report.html/x"]
)
def test_a_file_in_the_way_is_kept(copy, name):
    (copy / name).parent.mkdir(exist_ok=True)
    (copy / name).write_text("7")
    with pytest.raises(cosim.InputError, match=r"Move it|cannot be written"):
        cosim.write_report(copy)
    assert (copy / name).read_text() == "7"


def test_a_folder_that_is_not_a_result_is_refused(tmp_path):
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(cosim.InputError, match="not a cosim result"):
            cosim.write_report(folder)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("table", ["slots", "worst_slot", "voltages_model", "inverters"])
def test_a_table_cut_short_is_named(copy, table):
    path = copy / f"{table}.csv"
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:4]))
    with pytest.raises(cosim.InputError, match=f"{table}.csv"):
        cosim.write_report(copy)
    assert not (copy / "report.html").exists()


def test_a_comparison_shows_the_medians_and_ranges_of_its_runs(comparison):
    page, runs = page_of(comparison.folder), comparison.runs
    costs = runs.groupby("capacitors")["cost_total"].agg(["median", "min", "max"])
    rows = rows_of(page, "ranking")
    assert [row[1].text for row in rows] == costs.sort_values("median").index.tolist()
    for _, policy, cost, *_ in rows:
        shown = [figure_in(text) for text in (cost.text, *cost.detail.split(" to "))]
        assert shown == pytest.approx(costs.loc[policy.text].tolist(), rel=5e-4)
        assert policy.detail == ("sees the future" if policy.text == "oracle" else "")
    assert comparison.summary["searched_on"]["lindistflow_oracle_seed0"] in page.cautions[1]

    charts = charts_of(page)
    ends = [line.get_ydata()[-1] for line in charts["running_cost"].figure.axes[0].lines]
    assert ends == pytest.approx(comparison.ranking["cost_per_interval"].tolist())
    for name in ("voltage_profiles", "chosen_buses", "all_buses"):
        titles = {axes.get_title("left") for axes in charts[name].figure.axes}
        assert titles == {"fixed", "random", "oracle (sees the future)"}
    results = [comparison.result(name) for name in runs["run"][runs["seed"] == 0]]
    lowest = min(results, key=lambda result: result.summary["v_min_pu"]).summary["v_min_node"]
    (axes,) = (a for a in charts["chosen_buses"].figure.axes if a.get_title("left") == "fixed")
    voltages = comparison.result("lindistflow_fixed_seed0").voltages_ac[["slot", lowest]]
    assert axes.lines[0].get_xydata() == pytest.approx(voltages.tail(100).to_numpy())


@pytest.mark.parametrize("failed", ["random_seed0", "seed"])
def test_failed_runs_are_listed_with_their_reasons(comparison, tmp_path, failed):
    folder = shutil.copytree(comparison.folder, tmp_path / "copy")
    runs = pd.read_csv(folder / "comparison.csv", dtype={"message": str})
    lost = runs["run"].str.contains(failed)
    runs.loc[lost, ["status", "message"]] = ["failed", "The worker died."]
    runs.to_csv(folder / "comparison.csv", index=False)
    for name in runs["run"][lost]:
        shutil.rmtree(folder / name)
    page = page_of(folder)
    assert page.alerts[0].startswith(f"{lost.sum()} of 9 runs failed")
    assert [(row[0].text, row[2].text) for row in rows_of(page, "left_out")] == [
        (name, "The worker died.") for name in runs["run"][lost]
    ]
    assert rows_of(page, "ranking")[-1][0].text == "-"
    if lost.all():
        assert not page.charts
    else:
        assert page.sections[-1].remark.startswith("Seed 1")


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        quiet = ("background-networking", "component-update", "gpu", "quic", "sync")
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[f"--disable-{name}" for name in quiet]
        )
        yield browser
        browser.close()


@pytest.mark.parametrize("kind", ["run", "comparison"])
def test_the_page_loads_offline_and_fits_a_phone(browser, hostile, comparison, kind):
    path = hostile if kind == "run" else comparison.folder / "report.html"
    tab, problems, requests = browser.new_page(), [], []
    for event in ("console", "pageerror", "requestfailed", "dialog"):
        tab.on(event, lambda problem: problems.append(problem))
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    widths = tab.evaluate(
        "Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))"
    )
    assert len(widths) == len(list(path.parent.glob("figures/*.png"))) >= 5
    assert min(widths) > 1000
    tab.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
    tab.set_viewport_size({"width": 1280, "height": 800})
    assert min(tab.evaluate(ROW_SHARES)) > 0.9
    for width in (1280, 320):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not problems
    if kind == "run":
        assert tab.title().endswith("</title><b>small")
        assert HOSTILE["faraway"] in tab.inner_text("#worst_voltage")
