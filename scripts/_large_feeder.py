"""A feeder of any size, built like a North American one, for timing start-up.

Eight three-phase trunks leave a substation, each with a regulator and a bank. Single-phase laterals
carry centre-tapped service transformers, each with triplex drops to two homes. A hundred homes have
PV, whatever the size.
"""

import random
from pathlib import Path

_TRUNKS, _SERVICES_ON_A_LATERAL, _PLANTS = 8, 12, 100
_NODES_OF_A_LATERAL = 3 + 7 * _SERVICES_ON_A_LATERAL
_TRUNK_KM = 6.0

_HEAD = """\
Clear
New Circuit.large basekv=115 pu=1.02 bus1=source mvasc3=4000 mvasc1=4000
New Transformer.substation phases=3 buses=[source station] conns=[delta wye] kvs=[115 12.47] \
kvas=[90000 90000] xhl=8
New Linecode.trunk nphases=3 units=km rmatrix=[0.21|0.09 0.21|0.09 0.09 0.21] \
xmatrix=[0.64|0.30 0.65|0.25 0.27 0.64] cmatrix=[9|-3 9|-1 -2 9] normamps=600
New Linecode.lateral nphases=1 units=km rmatrix=[0.82] xmatrix=[0.84] cmatrix=[7] normamps=200
New Linecode.triplex nphases=2 units=km rmatrix=[0.9|0.3 0.9] xmatrix=[0.5|0.3 0.5] \
cmatrix=[0|0 0] normamps=150
New XfmrCode.service phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[25 25 25] %imag=0.5 \
%noloadloss=0.2 %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
"""
_FILES = ("lines.dss", "transformers.dss", "loads.dss", "devices.dss", "coordinates.csv")
_TAIL = "Set VoltageBases=[115 12.47 0.208]\nCalcVoltageBases\nBusCoords coordinates.csv\n"


def write_large_feeder(folder: Path, nodes: int) -> Path:
    """Write a feeder of about this many nodes, and return its master file."""
    draw = random.Random(0)
    sections = max(round(nodes / _NODES_OF_A_LATERAL / _TRUNKS), 2)
    text: dict[str, list[str]] = {name: [] for name in _FILES}
    lines, transformers, loads, devices, places = text.values()
    homes = []
    for trunk in range(_TRUNKS):
        bus = "station"
        for section in range(sections):
            before, bus = bus, f"t{trunk}_{section}"
            if section == sections // 2:
                devices += _regulator_and_bank(f"r{trunk}", before)
                before = f"r{trunk}"
            lines.append(
                f"New Line.{bus} bus1={before} bus2={bus} linecode=trunk "
                f"length={_TRUNK_KM / sections:.5f} units=km"
            )
            places.append(f"{bus},{section * 10},{trunk * 20}")
            pole, phase = bus, (trunk + section) % 3 + 1
            for service in range(_SERVICES_ON_A_LATERAL):
                before, pole = pole, f"{bus}_{service}"
                lines.append(
                    f"New Line.{pole} phases=1 bus1={before}.{phase} bus2={pole}.{phase} "
                    f"linecode=lateral length={draw.uniform(0.03, 0.1):.4f} units=km"
                )
                transformers.append(
                    f"New Transformer.{pole} xfmrcode=service "
                    f"buses=[{pole}.{phase} x{pole}.1.0 x{pole}.0.2]"
                )
                places.append(f"{pole},{section * 10},{trunk * 20 + service + 1}")
                for home in (f"{pole}a", f"{pole}b"):
                    homes.append(home)
                    lines.append(
                        f"New Line.{home} phases=2 bus1=x{pole}.1.2 bus2={home}.1.2 "
                        f"linecode=triplex length={draw.uniform(0.01, 0.03):.4f} units=km"
                    )
                    loads.append(
                        f"New Load.{home} phases=2 bus1={home}.1.2 kv=0.208 "
                        f"kw={draw.uniform(1, 4):.3f} pf=0.95 model=1 vminpu=0.85"
                    )
    devices += [
        f"New PVSystem.{home} phases=2 bus1={home}.1.2 kv=0.208 pmpp=6 kva=6.6"
        for home in draw.sample(homes, _PLANTS)
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in text.items():
        (folder / name).write_text("\n".join(content) + "\n")
    master = folder / "master.dss"
    master.write_text(_HEAD + "".join(f"Redirect {name}\n" for name in _FILES[:-1]) + _TAIL)
    return master


def _regulator_and_bank(name: str, bus: str) -> list[str]:
    commands = [f"New Capacitor.{name} bus1={name} kv=12.47 kvar=600"]
    for phase in (1, 2, 3):
        commands += [
            f"New Transformer.{name}_{phase} phases=1 buses=[{bus}.{phase} {name}.{phase}] "
            "kvs=[7.2 7.2] kvas=[5000 5000] xhl=0.1 %loadloss=0.01",
            f"New RegControl.{name}_{phase} transformer={name}_{phase} winding=2 vreg=123 band=2 "
            "ptratio=60",
        ]
    return commands
