"""Small circuits and plain-OpenDSS helpers. Nothing here imports the simulator."""

import numpy as np
import opendssdirect
import pandas as pd

LINE = "r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km"
SMALL = f"""
new circuit.small basekv=12.47 pu=1.0 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=b1 length=3 {LINE}
new line.b bus1=b1 bus2=b2 length=3 {LINE}
new line.c bus1=b1.2 bus2=b3.2 phases=1 length=1 {LINE}
new load.big bus1=b2 kv=12.47 kw=1500 kvar=700
new load.mid bus1=b1.1.2 phases=1 conn=delta kv=12.47 kw=400 kvar=150
new load.tail bus1=b3.2 phases=1 kv=7.2 kw=300 kvar=120
"""
BANKS = """
new capacitor.c1 bus1=b1 kv=12.47 kvar=600
new capacitor.c2 bus1=b2 kv=12.47 kvar=600
"""
PLANT = "new pvsystem.roof bus1=b2 kv=12.47 pmpp=500 kva=550 %cutin=0 %cutout=0\n"
REGULATOR = f"""
new transformer.reg phases=3 buses=[b2 b2r] kvs=[12.47 12.47] kvas=[5000 5000]
~ xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=1 ptratio=60
new line.d bus1=b2r bus2=b4 length=2 {LINE}
new load.far bus1=b4 kv=12.47 kw=600 kvar=250
"""
BASES = "set voltagebases=[12.47 0.48 0.416 0.208]\ncalcvoltagebases\n"
TABLES = (
    *("slots", "voltages_ac", "voltages_model", "nodes"),
    *("inverters", "capacitors", "regulators", "intervals"),
)

_context = []


def write_feeder(folder, *parts, bases=BASES, name="master.dss"):
    path = folder / name
    path.write_text("".join(parts) + "\n" + bases, encoding="utf-8")
    return path


def write_series(path, **columns):
    """Write one-minute series from midnight."""
    table = pd.DataFrame(columns)
    table.insert(0, "time", pd.date_range("2024-06-03", periods=len(table), freq="min"))
    table.to_csv(path, index=False)
    return path


def plain_opendss(master):
    """Return a context with the file loaded. Contexts are never freed, so it is always the same."""
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    if not _context:
        _context.append(opendssdirect.NewContext())
    dss = _context[0]
    dss("clear")
    dss("set defaultbasefrequency=60")
    dss(f'redirect "{master}"')
    return dss


def solve(dss):
    dss("set tolerance=1e-9 maxiterations=500")
    dss("solve")
    assert dss.Solution.Converged()


def voltages(dss, nodes):
    """Return per-unit magnitudes for names such as `bus.1` and `bus.1-2`."""
    volts = dict(
        zip(
            dss.Circuit.AllNodeNames(),
            np.array(dss.Circuit.AllBusVolts()).view(complex),
            strict=True,
        )
    )
    found = []
    for node in nodes:
        bus, _, phases = node.rpartition(".")
        dss.Circuit.SetActiveBus(bus)
        first, _, second = phases.partition("-")
        across = volts[f"{bus}.{first}"] - (volts[f"{bus}.{second}"] if second else 0)
        found.append(abs(across) / (dss.Bus.kVBase() * 1e3 * (3**0.5 if second else 1)))
    return np.array(found)


def table_bytes(folder):
    return {name: (folder / f"{name}.csv").read_bytes() for name in TABLES}


def row(table, slot):
    """Return a wide table's row as a Series, without its slot."""
    return table.set_index("slot").loc[slot]
