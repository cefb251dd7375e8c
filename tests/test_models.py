"""The controllers' models against OpenDSS and against the textbook recursion."""

import re

import numpy as np
import pandas as pd
import pytest
from feeders import BASES, LINE, REGULATOR, SMALL, plain_opendss, solve, voltages, write_feeder
from hypothesis import given
from hypothesis import strategies as st

import cosim


@pytest.fixture
def validate(tmp_path):
    return lambda feeder, **options: cosim.validate(
        feeder, out=tmp_path / "v", force=True, **options
    )


def test_sce47_matches_both_published_columns(validate, reference):
    expected = pd.read_csv(reference / "tables" / "sce47" / "peak_voltages.csv", index_col="bus")
    nodes = validate("sce47", load_levels=[1], pv_levels=[0], fixed_state="000").nodes
    expected = expected.loc[[int(node.partition(".")[0]) for node in nodes["node"]]]
    assert len(nodes) == 3 * 46
    assert nodes["v_ac_pu"].to_numpy() == pytest.approx(expected["ac_pu"], abs=1e-5)
    assert nodes["v_lindistflow_pu"].to_numpy() == pytest.approx(
        expected["lindistflow_pu"], abs=1e-5
    )


def test_lindistflow_is_the_three_phase_recursion_on_a_plain_line(validate, tmp_path):
    r = np.array([[0.4, 0.1, 0.15], [0.1, 0.45, 0.12], [0.15, 0.12, 0.5]])
    x = np.array([[1.0, 0.4, 0.3], [0.4, 1.1, 0.35], [0.3, 0.35, 0.9]])
    kva = np.array([500 + 200j, 100 + 90j, 800 + 100j])
    lower = lambda m: "|".join(" ".join(map(str, m[i, : i + 1])) for i in range(3))  # noqa: E731
    text = (
        "new circuit.c basekv=12.47 r1=0 x1=1e-7 r0=0 x0=1e-7\n"
        f"new line.l bus1=sourcebus bus2=b rmatrix=[{lower(r)}] xmatrix=[{lower(x)}] "
        "cmatrix=[0|0 0|0 0 0]\n"
    )
    for phase, s in enumerate(kva, start=1):
        text += f"new load.p{phase} bus1=b.{phase} phases=1 kv=7.2 kw={s.real} kvar={s.imag}\n"
    angles = np.exp(-2j * np.pi / 3 * np.arange(3))
    drop = 2 * ((np.outer(angles, 1 / angles) * (r - 1j * x)) @ (kva * 1e3)).real
    nodes = validate(write_feeder(tmp_path, text), load_levels=[1]).nodes
    assert nodes["v_lindistflow_pu"].to_numpy() ** 2 == pytest.approx(
        1 - drop / (12470**2 / 3), abs=1e-7
    )


@pytest.mark.parametrize(
    "devices",
    [
        "new pvsystem.p bus1=b kv=12.47 kva=1000 pmpp=1000",
        "new pvsystem.p bus1=b.1 phases=1 kv=7.2 kva=9000 pmpp=9000",
        "new capacitor.mv bus1=b kv=12.47 kvar=600\nnew capacitor.lv bus1=lv kv=0.48 kvar=600",
        "\n".join(f"new capacitor.c{i} bus1=b kv=12.47 kvar=600" for i in range(12)),
    ],
    ids=["plant", "oversized plant", "banks at two voltages", "many banks"],
)
def test_idle_devices_on_a_weak_feeder_leave_lindistflow_as_it_was(validate, tmp_path, devices):
    weak = (
        "new circuit.c basekv=12.47 r1=0.1 x1=0.5 r0=0.1 x0=0.5\n"
        "new line.l bus1=sourcebus bus2=b r1=3 x1=6 r0=9 x0=18 c1=0 c0=0\n"
        "new transformer.t buses=[b lv] kvs=[12.47 0.48] kvas=[1500 1500] xhl=4\n"
        "new load.lv bus1=lv kv=0.48 kw=900 kvar=300\n"
    )
    levels = {"load_levels": [0.5], "pv_levels": [0]}
    without = validate(write_feeder(tmp_path, weak), **levels).nodes
    if banks := devices.count("capacitor"):
        levels["fixed_state"] = "0" * banks
    found = validate(write_feeder(tmp_path, weak, devices + "\n"), **levels).nodes
    for column in ("v_ac_pu", "v_lindistflow_pu"):
        assert found[column].to_numpy() == pytest.approx(without[column], abs=1e-6)


@pytest.mark.parametrize("ohms", [30, 300, 1000, 1600, 3000, 5000, 30_000, 3e6])
@pytest.mark.parametrize(
    "devices",
    [
        "new load.z bus1=lv kv=12.47 kw=300 model=2",
        "new load.z bus1=lv.1 phases=1 kv=7.2 kw=100 model=2",
        "new capacitor.y bus1=lv kv=12.47 kvar=300",
        "\n".join(
            f"new load.z{i} bus1=lv.{i % 3 + 1} phases=1 kv=7.2 kw={i}" for i in range(1, 25)
        ),
    ],
    ids=["load", "one phase", "bank", "many small loads"],
)
def test_the_ac_model_holds_from_a_solid_earth_to_none(validate, tmp_path, devices, ohms):
    earthed = (
        "new transformer.t buses=[b2 lv.1.2.3.4] conns=[delta wye] kvs=[12.47 12.47] "
        f"kvas=[900 900] xhl=4\nnew reactor.earth bus1=lv.4 phases=1 r={ohms} x=0\n"
    )
    found = validate(write_feeder(tmp_path, SMALL, earthed, devices + "\n"), load_levels=[0.2, 1])
    assert found.levels["corrected_error_max_pu"].max(skipna=False) < 2e-5


@pytest.mark.parametrize("model", range(1, 9))
@pytest.mark.parametrize("source_pu", [0.45, 0.8, 1.0, 1.15])
def test_the_ac_model_follows_every_load_model_in_and_out_of_its_band(
    validate, tmp_path, model, source_pu
):
    edits = (
        f"edit vsource.source pu={source_pu}\n"
        f"batchedit load..* model={model} cvrwatts=0.7 cvrvars=2.5 zipv=[0.3 0.5 0.2 0.6 "
        "-0.2 0.6 0.6]\n"
    )
    levels = validate(write_feeder(tmp_path, SMALL, edits), load_levels=[0.6]).levels
    assert levels["corrected_error_max_pu"][0] < 1e-5


LV = "r1=0.2 x1=0.08 r0=0.6 x0=0.3 c1=0 c0=0 units=km"
STEP_DOWN = "new transformer.t buses=[b2 lv] kvs=[12.47 0.48] kvas=[500 500] xhl=4 %loadloss=1"
LV_LOAD = (
    "new load.lv bus1=lv conn=delta kv=0.48 kw=200 kvar=80\n"
    "new load.one bus1=lv.1.2 phases=1 conn=delta kv=0.48 kw=60\n"
)
ONE_PHASE = "phases=1 xhl=2 %loadloss=1"
KINDS = {
    "loop": f"new line.tie bus1=src bus2=b2 length=8 {LINE}\n",
    "open switch": (
        "new line.sw bus1=b2 bus2=dead switch=yes\n"
        "new load.dead bus1=dead kv=12.47 kw=50\n"
        "open line.sw 1\n"
    ),
    "open tie": "new line.sw bus1=b2 bus2=src switch=yes\nopen line.sw 2\n",
    "open phase": (
        f"new line.e bus1=b2 bus2=e length=1 {LINE}\n"
        "new load.e bus1=e kv=12.47 kw=90\n"
        "open line.e 1 3\n"
    ),
    "island": (
        f"new line.i bus1=x bus2=y {LINE}\n"
        "new load.typo bus1=b22 kv=12.47 kw=90\n"
        "new capacitor.x bus1=x kvar=90\n"
    ),
    "series reactor": "new reactor.r bus1=b2 bus2=e r=0.1 x=2\nnew load.e bus1=e kv=12.47 kw=400\n",
    "series capacitor": (
        "new capacitor.s bus1=b2 bus2=e cuf=2000\nnew load.e bus1=e kv=12.47 kw=400\n"
    ),
    "shunt reactor": "new reactor.r bus1=b2 kv=12.47 kvar=300\n",
    "delta bank": "new capacitor.d bus1=b2 conn=delta kv=12.47 kvar=600\n",
    "floating bank": "new capacitor.f bus1=b2 bus2=b2.4.4.4 kv=12.47 kvar=600\n",
    "floating load": "new load.f bus1=b2.1.2.3.4 kv=12.47 kw=300 model=2\n",
    "delta-wye": f"{STEP_DOWN} conns=[delta wye]\n{LV_LOAD}",
    "wye-delta": f"{STEP_DOWN} conns=[wye delta]\n{LV_LOAD}",
    "delta-delta": f"{STEP_DOWN} conns=[delta delta]\n{LV_LOAD}",
    "wye load, no ground": (
        f"{STEP_DOWN} conns=[delta delta]\nnew load.lv bus1=lv kv=0.48 kw=200 model=2\n"
    ),
    "wye bank, no ground": (
        f"{STEP_DOWN} conns=[delta delta]\n{LV_LOAD}new capacitor.y bus1=lv kv=0.48 kvar=50\n"
    ),
    "corner grounded": (
        f"{STEP_DOWN.replace(' lv]', ' lv.1.2.0]')} conns=[delta delta]\n"
        "new load.lv bus1=lv.1.2.0 conn=delta kv=0.48 kw=200\n"
    ),
    "load grounds its neutral": "new load.n bus1=b2.1.4 phases=1 kv=7.2 kw=300 rneut=0\n",
    "neutral resistor": "new load.n bus1=b2.1.2.3.4 kv=12.47 kw=300 model=2 rneut=500\n",
    "blown bank fuse": "new capacitor.c bus1=b2 kv=12.47 kvar=600\nopen capacitor.c 1 2\n",
    "steps out of order": "new capacitor.c bus1=b2 kv=12.47 numsteps=2 cuf=[3 12] states=[0 1]\n",
    "open-wye open-delta": (
        f"new transformer.t1 buses=[b2.1 lv.1.2] kvs=[7.2 0.48] kvas=[250 250] {ONE_PHASE}\n"
        f"new transformer.t2 buses=[b2.2 lv.2.3] kvs=[7.2 0.48] kvas=[250 250] {ONE_PHASE}\n"
        f"{LV_LOAD}"
    ),
    "high leg": (
        "new transformer.t1 windings=3 buses=[b2.1 lv.1.0 lv.0.2] kvs=[7.2 0.12 0.12] "
        f"kvas=[50 50 50] xht=2 xlt=1.4 {ONE_PHASE}\n"
        f"new transformer.t2 buses=[b2.2 lv.2.3] kvs=[7.2 0.24] kvas=[25 25] {ONE_PHASE}\n"
        "new load.lv bus1=lv conn=delta kv=0.24 kw=20\n"
        "new load.one bus1=lv.1 phases=1 kv=0.12 kw=8\n"
    ),
    "centre tap": (
        "new transformer.t windings=3 buses=[b3.2 lv.1.0 lv.0.2] kvs=[7.2 0.12 0.12] "
        f"kvas=[50 50 50] xht=2 xlt=1.4 {ONE_PHASE}\n"
        "new load.lv bus1=lv.1.2 phases=1 kv=0.24 kw=20\n"
        "new load.one bus1=lv.1 phases=1 kv=0.12 kw=8\n"
    ),
    "explicit neutral": (
        "new transformer.t buses=[b2 lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.416] "
        "kvas=[500 500] xhl=4\n"
        "new reactor.earth bus1=lv.4 phases=1 r=5 x=0\n"
        f"new line.lv bus1=lv.1.2.3.4 bus2=e.1.2.3.4 phases=4 length=0.1 {LV}\n"
        "new load.e1 bus1=e.1.4 phases=1 kv=0.24 kw=40\n"
        "new load.e2 bus1=e.2.4 phases=1 kv=0.24 kw=10\n"
    ),
    "autotransformer": (
        "new autotrans.t buses=[b2 e] conns=[s w] kvs=[12.47 7.2] kvas=[900 900] xhx=3\n"
        "new regcontrol.t transformer=t winding=2 vreg=122 ptratio=34.64\n"
        "new load.e bus1=e kv=7.2 kw=400\n"
    ),
    "regulator": REGULATOR,
    "generators": (
        "new generator.g bus1=b2 kv=12.47 kw=400 pf=0.95\n"
        "new generator.z bus1=b1 kv=12.47 kw=200 model=2 conn=delta\n"
        "new storage.s bus1=b1 kv=12.47 kwrated=300 kva=300 kwhrated=900 state=discharging\n"
        "new storage.c bus1=b2 kv=12.47 kwrated=200 kva=200 kwhrated=900 %stored=30 "
        "state=charging\n"
    ),
    "current source": "new isource.i bus1=b2 amps=10 angle=0\n",
    "second source": "new vsource.other bus1=e basekv=12.47 r1=1 x1=4 r0=1 x0=4\n"
    + f"new line.e bus1=e bus2=b2 length=5 {LINE}\n",
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_network(validate, tmp_path, kind):
    bases = BASES.replace("12.47", "12.47 7.2")
    master = write_feeder(tmp_path, SMALL, KINDS[kind], bases=bases)
    found = validate(master, load_levels=[0.2, 0.7], add_pv=3)
    assert found.levels["corrected_error_max_pu"].max(skipna=False) < 2e-5
    assert found.levels["lindistflow_error_max_pu"].max() < 0.01
    assert found.nodes["v_ac_pu"].between(0.88, 1.06).all()


@pytest.mark.parametrize(
    ("kind", "bus", "suffixes", "base_kv"),
    [
        ("delta-wye", "lv", ["1", "2", "3"], 0.48 / 3**0.5),
        ("delta-delta", "lv", ["1-2", "2-3", "3-1"], 0.48),
        ("open-wye open-delta", "lv", ["1-2", "2-3", "3-1"], 0.48),
        ("corner grounded", "lv", ["1-2", "2-0", "0-1"], 0.48),
        ("high leg", "lv", ["1-2", "2-3", "3-1"], 0.24),
        ("centre tap", "lv", ["1", "2"], 0.12),
        ("explicit neutral", "e", ["1", "2", "3"], 0.24),
        ("open phase", "e", ["1", "2"], 7.2),
        ("open switch", "dead", [], 0),
        ("floating bank", "b2", ["1", "2", "3"], 7.2),
        ("loop", "src", [], 0),
    ],
)
@pytest.mark.parametrize("bases", [BASES, "", "set voltagebases=[12.47]\ncalcvoltagebases"])
def test_which_nodes_are_monitored_and_on_what_base(tmp_path, kind, bus, suffixes, base_kv, bases):
    nodes = cosim.load_feeder(write_feeder(tmp_path, SMALL, KINDS[kind], bases=bases)).nodes
    here = {
        n: kv for n, kv in zip(nodes.names, nodes.base_kv, strict=True) if n.startswith(f"{bus}.")
    }
    assert here == pytest.approx({f"{bus}.{suffix}": base_kv for suffix in suffixes}, rel=2e-3)


@pytest.mark.parametrize("kind", ["blown bank fuse", "steps out of order"])
def test_a_bank_in_an_odd_state_stays_as_the_file_has_it(validate, tmp_path, kind):
    master = write_feeder(tmp_path, SMALL, KINDS[kind])
    found, dss = validate(master, load_levels=[1]), plain_opendss(master)
    solve(dss)
    expected = voltages(dss, found.nodes["node"])
    assert found.nodes["v_ac_pu"].to_numpy() == pytest.approx(expected, abs=1e-6)
    assert any("stays as it is" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ("new load.x bus1=b2.1 phases=1 kv=12.47 kw=50", "Rated kV.*load.x"),
        (KINDS["island"], "Not energised.*load.typo"),
        ("edit vsource.source pu=0.6", "far from 1 pu"),
    ],
)
def test_what_could_mislead_gets_a_warning(tmp_path, extra, warning):
    assert cosim.load_feeder(write_feeder(tmp_path, SMALL)).warnings == ()
    assert re.search(
        warning, "\n".join(cosim.load_feeder(write_feeder(tmp_path, SMALL, extra)).warnings)
    )


def test_two_elements_of_one_name_are_refused(tmp_path):
    twin = f"set allowduplicates=yes\nnew line.a bus1=b2 bus2=e {LINE}"
    with pytest.raises(cosim.InputError, match=r"2 elements are named line\.a"):
        cosim.load_feeder(write_feeder(tmp_path, SMALL, twin))


@st.composite
def feeders(draw):
    """A random tree of one-, two- and three-phase lines, with loads, banks and maybe a loop."""
    text = [
        f"new circuit.r basekv=12.47 pu={draw(st.floats(0.98, 1.02))} bus1=n0 r1=0.02 "
        "x1=0.1 r0=0.02 x0=0.1"
    ]
    phases = [[1, 2, 3]]
    for bus in range(1, draw(st.integers(2, 9))):
        parent = draw(st.integers(0, bus - 1))
        mine = draw(st.permutations(phases[parent]))[: draw(st.sampled_from([1, 2, 3, 3]))]
        phases.append(mine)
        at = "".join(f".{phase}" for phase in mine)
        length = draw(st.floats(0.05, 1.5))
        text.append(
            f"new line.l{bus} bus1=n{parent}{at} bus2=n{bus}{at} phases={len(mine)} "
            f"length={length} {LINE}"
        )
        across = len(mine) > 1 and draw(st.booleans())
        where = (
            f"n{bus}.{mine[0]}.{mine[1]} conn=delta kv=12.47"
            if across
            else f"n{bus}.{mine[0]} kv=7.2"
        )
        power = f"kw={draw(st.integers(10, 250))} kvar={draw(st.integers(-50, 120))}"
        text.append(
            f"new load.d{bus} phases=1 bus1={where} {power} "
            f"model={draw(st.sampled_from([1, 2, 5]))}"
        )
        if draw(st.booleans()):
            text.append(f"new capacitor.c{bus} phases=1 bus1=n{bus}.{mine[-1]} kv=7.2 kvar=50")
    if len(phases[-1]) == 3 and draw(st.booleans()):
        text.append(f"new line.tie bus1=n0 bus2=n{len(phases) - 1} length=2 {LINE}")
    return "\n".join(text)


@given(feeders())
def test_lindistflow_is_first_order_accurate_on_random_feeders(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("random")
    master = write_feeder(folder, text)
    nodes = cosim.validate(master, load_levels=[1], out=folder).nodes
    dss = plain_opendss(master)
    solve(dss)
    exact = voltages(dss, nodes["node"])
    dss.Vsources.First()
    no_load = dss.Vsources.PU()
    assert nodes["v_ac_pu"].to_numpy() == pytest.approx(exact, abs=1e-6)
    assert nodes["v_corrected_pu"].to_numpy() == pytest.approx(exact, abs=1e-5)
    # The error is of second order: the drop, times the distance from the 1 pu that it assumes.
    drop = np.abs(exact - no_load).max() + 1e-3
    bound = 4 * drop * (drop + abs(no_load - 1))
    assert np.abs(nodes["v_lindistflow_pu"] - exact).max() < bound
