"""A slot that plain OpenDSS solves is not lost."""

import pytest
from feeders import plain_opendss, row, voltages, write_feeder

CHOKED = """
new circuit.choked basekv=12.47 bus1=src
new line.a bus1=src bus2=pole length=1 units=km
new transformer.t windings=3 buses=[pole mid low] conns=[delta wye wye] kvs=[12.47 4.16 0.48]
~ kvas=[300 300 300] xhl=4 xht=900 xlt=4
"""
BASES = "set voltagebases=[12.47 4.16 0.48]\ncalcvoltagebases\nsolve"


def loads(levels):
    places = [(bus, kv, phase) for bus, kv in (("mid", 2.4), ("low", 0.277)) for phase in "123"]
    return "".join(
        f"new loadshape.{bus}{phase} npts=2 mult=[{level} {level}]\n"
        f"new load.{bus}{phase} bus1={bus}.{phase} phases=1 kv={kv} kw=40 kvar=30 vminpu=0.8 "
        f"daily={bus}{phase}\n"
        for (bus, kv, phase), level in zip(places, levels, strict=True)
    )


@pytest.mark.parametrize("levels", [(0.3, 1.2, 1.1, 1, 0.6, 0.4), (0.8, 0.4, 0.9, 0.6, 0.7, 1)])
def test_a_slot_near_collapse_is_that_of_opendss(run, tmp_path, levels):
    master = write_feeder(tmp_path, CHOKED, loads(levels), bases=BASES)
    result, dss = run(master, slots=1), plain_opendss(master)
    assert result.summary["status_counts"] == {"ok": 1}
    dss("set mode=daily number=1 maxiterations=300 tolerance=1e-8")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    expected = voltages(dss, result.nodes["node"])
    assert row(result.voltages_ac, 0).to_numpy() == pytest.approx(expected, abs=1e-4)
