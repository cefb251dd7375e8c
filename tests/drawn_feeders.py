"""Small feeders drawn by seed from all that OpenDSS moves with time, and its own series of them."""

import numpy as np
from feeders import BASES, LINE, plain_opendss, voltages

STEPS = 30
NETWORK = f"""
new circuit.drawn basekv=12.47 pu=1.02 bus1=src r1=0.05 x1=0.3 r0=0.05 x0=0.3
new line.a bus1=src bus2=b1 length=3 {LINE}
new transformer.reg phases=3 buses=[b1 b1r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new line.b bus1=b1r bus2=b2 length=4 {LINE}
new line.c bus1=b2.2 bus2=b3.2 phases=1 length=1 {LINE}
new xycurve.vv npts=6 xarray=[0.5 0.94 0.99 1.01 1.06 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.vw npts=4 xarray=[0.5 1.02 1.08 1.5] yarray=[1 1 0.2 0.2]
new xycurve.wpf npts=3 xarray=[0 0.5 1] yarray=[-1 -1 -0.9]
new xycurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.85 0.94 0.97]
new xycurve.heat npts=3 xarray=[0 25 75] yarray=[1.1 1 0.8]
"""


class Draw:
    """`text` is a master file, to be run for `STEPS` steps of `minutes` in the mode `kind`."""

    def __init__(self, seed, features=None):
        self._rng, self._count = np.random.default_rng(seed), 0
        self.kind = self._pick("daily", "yearly", "duty")
        self.minutes = self._pick(0.5, 1, 15, 60)
        self._lines = [NETWORK]
        self._loads()
        self._plants()
        drawn = [name for name in FEATURES if self._rng.random() < 0.4]
        self.features = drawn if features is None else features
        for name in self.features:
            getattr(self, name)()
        self._lines += [BASES, self._pick("", "solve"), f"set mode={self.kind}"]
        self._add(self._pick("", "set controlmode=time", "set controlmode=static"))
        self.text = "\n".join(self._lines) + "\n"

    def _pick(self, *choices):
        return choices[self._rng.integers(len(choices))]

    def _add(self, line):
        self._lines.append(line)

    def _seconds(self):
        return self._pick(0.3, 1.5, 2.5) * 60 * self.minutes

    def _shape(self, low, high, kind="loadshape", points="mult", more=""):
        """Define a shape whose points are finer or coarser than a step, or have times."""
        self._count += 1
        size, spacing = self._pick(5, 8, 13), self.minutes * self._pick(0.5, 1, 1, 2, 3)
        times = f"minterval={spacing}"
        if self._rng.random() < 0.3:
            hours = (np.cumsum(self._rng.integers(1, 4, size)) - 1) * spacing / 60
            if kind == "loadshape" and low > 0.5:
                hours -= hours[0]  # Before its first point, a source would have no voltage.
            times = f"interval=0 hour={hours.tolist()}"
        elif kind == "loadshape":
            more += self._pick("", "", " interpolation=edge")
        values = self._rng.uniform(low, high, (2, size)).round(3).tolist()
        self._add(
            f"new {kind}.s{self._count} npts={size} {times} {points}={values[0]} "
            + more.replace("QMULT", f"qmult={values[1]}")
        )
        return f"s{self._count}"

    def _follows(self, *shape, prefix="", **options):
        """Give a shape of the study's kind, a daily one to fall back on, or both."""
        kinds = self._pick([self.kind], [self.kind], ["daily"], ["daily", self.kind])
        return " ".join(f"{prefix}{kind}={self._shape(*shape, **options)}" for kind in kinds)

    def _loads(self):
        wide = "vminpu=0.5 vmaxpu=2"
        shapes = self._follows(0.2, 1, more=self._pick("", "QMULT"))
        model = self._pick(1, 2, 3, 5, 6, 7)
        self._add(f"new load.big bus1=b2 kv=12.47 kw=1800 kvar=900 model={model} {wide} {shapes}")
        shapes = self._follows(100, 400, more="useactual=yes " + self._pick("", "QMULT"))
        size = self._pick("kw=300 pf=0.9", "kw=300 kvar=100", "kw=300")
        both = self._pick(f"{size} {shapes}", f"{shapes} {size}")
        self._add(f"new load.tail bus1=b3.2 phases=1 kv=7.2 {both}")
        status = self._pick("variable", "fixed", "exempt")
        shapes = self._pick("", self._follows(0.2, 1))
        self._add(f"new load.mid bus1=b1 kv=12.47 kw=500 pf=0.95 status={status} {shapes}")

    def _plants(self):
        setting = self._pick("", "pf=-0.9", "kvar=500", "pf=0.85 pfpriority=yes", "kvar=-900")
        extra = self._pick("", "effcurve=eff", "%cutin=40 %cutout=15", "dutystart=0.05 %pmpp=70")
        self._add(
            f"new pvsystem.farm bus1=b2 kv=12.47 pmpp=2000 kva=2100 irradiance=0.95 {setting} "
            f"{extra} {self._follows(0, 1.05)}"
        )
        shapes = self._pick("", self._follows(0, 1))
        self._add(f"new pvsystem.roof bus1=b3.2 phases=1 kv=7.2 pmpp=200 kva=220 {shapes}")

    def temperature(self):
        shapes = self._follows(5, 70, prefix="t", kind="tshape", points="temp")
        self._add(f"edit pvsystem.farm p-tcurve=heat temperature=35 {shapes}")

    def multipliers(self):
        self._add(self._pick("set loadmult=0.7 genmult=0.8", "set %growth=5 year=3"))

    def cvr(self):
        curve = self._shape(0.3, 3, more=self._pick("", "QMULT"))
        self._add(
            f"new load.cvr bus1=b2 kv=12.47 kw=900 kvar=400 model=4 vminpu=0.5 vmaxpu=2 "
            f"cvrcurve={curve}"
        )

    def sources(self):
        per_unit = self._follows(0.98, 1.04)
        in_kv = self._follows(7.1, 7.4, more="useactual=yes")
        self._add(f"edit vsource.source {self._pick(per_unit, per_unit, in_kv)}")
        self._add(f"new isource.i bus1=b1 amps=15 angle=20 {self._pick('', self._follows(0, 1))}")

    def _signals(self):
        level, price = self._shape(0.2, 1), self._shape(10, 90, "priceshape", "price")
        self._add(f"set defaultdaily={level} defaultyearly={level} pricecurve={price}")

    def generator(self):
        self._signals()
        dispatch = self._pick("", "dispmode=loadlevel dispvalue=0.5", "dispmode=price dispvalue=40")
        in_kw = self._follows(100, 500, more="useactual=yes QMULT")
        shapes = self._pick("", self._follows(0.2, 1), in_kw)
        model = self._pick("model=1", "model=1", "model=2", "model=4", "model=5", "model=7")
        self._add(
            f"new generator.g bus1=b2 kv=12.47 kw=600 pf=0.95 vminpu=0.5 {model} {dispatch} "
            + shapes
        )
        if model == "model=1" and not dispatch and shapes != in_kw:
            self._add("new gendispatcher.d element=line.a kwlimit=900 kwband=900 kvarlimit=900")

    def storage(self):
        self._signals()
        dispatch = self._pick(
            f"dispmode=follow {self._follows(-1, 1)}",
            f"dischargetrigger=0.7 chargetrigger=0.4 {self._follows(0.1, 1)}",
            "dispmode=loadlevel dischargetrigger=0.7 chargetrigger=0.4",
            "dispmode=price dischargetrigger=60 chargetrigger=30",
            "dispmode=external state=discharging %discharge=60",
            "",
        )
        self._add(
            f"new storage.bat bus1=b2 kv=12.47 kwrated=600 kva=650 kwhrated={50 * self.minutes} "
            f"%stored=60 {self._pick('', 'pf=0.97', 'kvar=80', 'effcurve=eff')} {dispatch}"
        )
        if not dispatch:
            mode = self._pick(
                "modedischarge=peakshave kwtarget=700 modecharge=peakshavelow kwtargetlow=200",
                f"modedischarge=loadshape {self._follows(-1, 1)}",
                f"modedischarge=time timedischargetrigger={self.minutes / 12} "
                f"timechargetrigger={self.minutes / 4} %ratekw=70 %ratecharge=50",
            )
            self._add(f"new storagecontroller.c element=line.a monphase=avg {mode}")

    def regulator(self):
        self._add(
            f"new regcontrol.reg transformer=reg winding=2 vreg=123 band=1.5 ptratio=60 "
            f"delay={self._seconds()} tapdelay={self._pick(0, 2, self._seconds())} "
            + self._pick("", "r=3 x=5 ctprim=300", "inversetime=yes")
        )

    def bank(self):
        rule = self._pick(
            "type=kvar ptratio=1 ctratio=1 onsetting=500 offsetting=-400",
            "type=voltage ptratio=60 onsetting=120 offsetting=125",
            f"type=time onsetting={self.minutes / 10} offsetting={self.minutes / 3}",
        )
        size = self._pick("states=[0]", "", "numsteps=2")
        self._add(f"new capacitor.c bus1=b2 kv=12.47 kvar=500 {size}")
        self._add(
            f"new capcontrol.c capacitor=c element=line.b terminal=2 {rule} "
            f"delay={self._seconds()} delayoff={self._seconds()} deadtime={2 * self._seconds()}"
        )

    def inverter_control(self):
        tight = (
            "voltagechangetolerance=1e-5 varchangetolerance=1e-4 activepchangetolerance=1e-4 "
            "deltaq_factor=0.3 deltap_factor=0.3"
        )
        slow = f"rateofchangemode=lpf lpftau={self._seconds()}"
        self._add(
            self._pick(
                f"new invcontrol.i mode=voltvar vvc_curve1=vv {tight} {self._pick('', slow)}",
                f"new invcontrol.i mode=voltwatt voltwatt_curve=vw {tight}",
                f"new invcontrol.i combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw {tight}",
                f"new invcontrol.i derlist=[pvsystem.farm] mode=wattpf wattpf_curve=wpf {tight}",
                f"new expcontrol.e slope=8 deltaq_factor=0.3 vregtau={4 * self._seconds()}",
            )
        )
        self._add("set maxcontroliter=400")


FEATURES = (
    *("temperature", "multipliers", "cvr", "sources", "generator", "storage"),
    *("regulator", "bank", "inverter_control"),
)


def plain_series(master, nodes, minutes, steps=STEPS, settings=""):
    """Return the voltages and the source's kW of each step of OpenDSS's own time series."""
    dss = plain_opendss(master)
    dss(f"set {settings} stepsize={60 * minutes}s number=1 tolerance=1e-8 maxiterations=300")
    dss.Solution.MaxControlIterations(max(dss.Solution.MaxControlIterations(), 100))
    v_pu, source_kw = [], []
    for _ in range(steps):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        v_pu.append(voltages(dss, nodes))
        source_kw.append(-dss.Circuit.TotalPower()[0])
    return np.array(v_pu), np.array(source_kw)
