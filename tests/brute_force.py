"""Hosting capacity by its definition, in plain OpenDSS. Nothing here imports cosim."""

import numpy as np
from feeders import plain_opendss

TURN = np.exp(2j * np.pi / 3) ** np.arange(3)
KINDS = ("undervoltage", "overvoltage", "loading", "unbalance", "voltage_change")


def shapes(load, sun, bus, kv=1):
    """Return commands that give a feeder hourly shapes, with a tiny plant to carry the sun."""
    return (
        f"\nnew loadshape.load npts={len(load)} interval=1 mult={np.round(load, 5).tolist()}"
        f"\nnew loadshape.sun npts={len(sun)} interval=1 mult={np.round(sun, 5).tolist()}"
        "\nbatchedit load..* yearly=load"
        f"\nnew pvsystem.tiny bus1={bus} kv={kv} pmpp=1e-6 kva=1e-6 yearly=sun %cutin=0 %cutout=0\n"
    )


class BruteForce:
    """The feeder has its own hourly shapes. `nodes` are named as `bus.1` or `bus.1-2`."""

    def __init__(self, master, nodes, sun, max_change_pu=0.03, is_load=False):
        self.master, self.nodes, self.max_change_pu = master, list(nodes), max_change_pu or np.inf
        self.gives = -np.ones(len(sun)) if is_load else np.round(sun, 5)
        self._load()
        self.starts, self.v_pu, worst = [], [], []
        for hour in range(len(sun)):
            self._solve(hour, "static")
            self.starts.append(self._devices())
            worst.append(self._measure())
            self.v_pu.append(worst[-1][1])
        limits, tolerances = (-0.95, 1.05, 1, 0.03), (0.001, 0.001, 0.01, 0.001)
        kinds = zip(zip(*worst, strict=True), limits, tolerances, strict=True)
        self.allowed = [
            (np.maximum(np.max(kind, axis=0), limit) + tolerance, tolerance)
            for kind, limit, tolerance in kinds
        ]

    def connect(self, bus, voltvar=False):
        dss = self._load()
        own = [node.rpartition(".")[2] for node in self.nodes if node.rpartition(".")[0] == bus]
        dss.Circuit.SetActiveBus(bus)
        is_delta, kv = "-" in own[0], dss.Bus.kVBase()
        self.terminals = [self.nodes.index(f"{bus}.{phase}") for phase in own]
        phases = ".".join(dict.fromkeys("-".join(own).split("-")))
        dss(
            f"new generator.new bus1={bus}.{phases} phases={len(own)}"
            f" conn={'delta' if is_delta else 'wye'}"
            f" kv={kv * (3**0.5 if is_delta or len(own) > 1 else 1)} kw=0 kvar=0 model=1"
            " vminpu=0.5 vmaxpu=2 status=fixed"
        )
        self.voltvar = voltvar

    def over(self, kw):
        """Return by kind how far the worst slot is past what is allowed, in tolerances."""
        found = np.full(len(KINDS), -np.inf)
        for hour in np.flatnonzero(self.gives):
            self._put(*self.starts[hour])
            self.kvar = 0
            if not self._with_plant(hour, kw, "off"):
                return dict.fromkeys(KINDS, np.inf)
            change = np.abs(self._measure()[1] - self.v_pu[hour]).max()
            if not self._with_plant(hour, kw, "static"):
                return dict.fromkeys(KINDS, np.inf)
            pairs = zip(self._measure(), self.allowed, strict=True)
            past = [((now - most) / unit).max(initial=-np.inf) for now, (most, unit) in pairs]
            found = np.maximum(found, [*past, (change - self.max_change_pu) / 0.001])
        return dict(zip(KINDS, found, strict=True))

    def check(self, row, sizes_below=12, sizes_above=12):
        """Assert that a row of hosting.csv is neither too large nor too small."""
        self.connect(row.bus, row.case == "voltvar")
        for kw in np.linspace(row.kw, 0, sizes_below, endpoint=False):
            assert max((over := self.over(kw)).values()) < 1, (row, kw, over)
        larger = np.linspace(row.kw / 0.95 + 0.2, row.kw, sizes_above, endpoint=False)
        assert row.limit == "max_kw" or any(
            self.over(kw).get(row.limit, np.inf) > 0 for kw in larger
        ), (row, self.over(larger[0]))

    def _with_plant(self, hour, kw, controls):
        for _ in range(300):
            kva = kw / 0.9
            power = np.clip(
                kw * self.gives[hour], *np.array([-1, 1]) * (kva**2 - self.kvar**2) ** 0.5
            )
            self.dss(f"edit generator.new kw={power} kvar={self.kvar}")
            if not self._solve(hour, controls):
                return False
            if not self.voltvar:
                return True
            if self._settle_curve(hour, power, kva):
                return True
        return False

    def _settle_curve(self, hour, kw, kva):
        """Put the plant on its curve with the devices held. Return whether it was there already."""
        for count in range(300):
            v_pu = self._measure()[1][self.terminals].mean()
            wanted = kva * np.interp(v_pu, (0.92, 0.98, 1.02, 1.08), (0.44, 0, 0, -0.44))
            if abs(wanted - self.kvar) < 1e-3 * kva:
                return not count
            self.kvar += 0.3 * (wanted - self.kvar)
            self.dss(f"edit generator.new kw={kw} kvar={self.kvar}")
            self._solve(hour, "off")
        return False

    def _load(self):
        self.dss = dss = plain_opendss(self.master)
        dss("set mode=yearly stepsize=1h number=1 tolerance=1e-7")
        dss("set maxiterations=200 maxcontroliter=100")
        dss("makebuslist")
        index = {name: at for at, name in enumerate(dss.Circuit.AllNodeNames())}
        self.ends, self.bases, by_bus = [], [], {}
        for at, node in enumerate(self.nodes):
            bus, _, phases = node.rpartition(".")
            first, _, second = phases.partition("-")
            dss.Circuit.SetActiveBus(bus)
            self.ends.append((index[f"{bus}.{first}"], index[f"{bus}.{second}"] if second else -1))
            self.bases.append(1e3 * dss.Bus.kVBase() * (3**0.5 if second else 1))
            by_bus.setdefault(bus, []).append(at)
        self.three_phase = np.array([own for own in by_bus.values() if len(own) == 3], int).reshape(
            -1, 3
        )
        self.ends = np.array(self.ends).T
        self.rated = [
            name.startswith(("Line.", "Transformer.")) for name in dss.PDElements.AllNames()
        ]
        return dss

    def _solve(self, hour, controls):
        self.dss(f"set controlmode={controls} hour={hour} sec=0")
        try:
            self.dss("solve")
        except Exception:  # Controls that hunt.
            return False
        return self.dss.Solution.Converged()

    def _devices(self):
        dss = self.dss
        taps = {control.Name(): control.TapNumber() for control in dss.RegControls}
        return taps, {
            b.Name(): not dss.CktElement.IsOpen(1, 0) and any(b.States()) for b in dss.Capacitors
        }

    def _put(self, taps, banks):
        dss = self.dss
        for control in dss.CapControls:
            control.Reset()
        for name, tap in taps.items():
            dss.RegControls.Name(name)
            dss.RegControls.TapNumber(tap)
        for name, is_closed in banks.items():
            dss.Capacitors.Name(name)
            dss.Capacitors.Close()
            dss.Capacitors.States([int(is_closed)])
            if not is_closed:
                dss.CktElement.Open(1, 0)

    def _measure(self):
        volts = np.append(np.array(self.dss.Circuit.AllBusVolts()).view(complex), 0)
        v = (volts[self.ends[0]] - volts[self.ends[1]]) / self.bases
        sequences = np.abs([v[self.three_phase] @ TURN, v[self.three_phase] @ TURN.conj()])
        loading = np.array(self.dss.PDElements.AllPctNorm(False))[self.rated] / 100
        return -np.abs(v), np.abs(v), loading, sequences.min(axis=0) / sequences.max(axis=0)
