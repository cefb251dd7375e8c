"""The text commands that put a circuit in one slot's state."""

from cosim.core._arrays import Floats
from cosim.core._circuit import OPEN_BAND_PU
from cosim.core._step import Action, Conditions
from cosim.opendss._elements import quoted
from cosim.opendss.simulator._plants import output_caps
from cosim.opendss.simulator._simulator import SOLVER_SETTINGS, Simulator


def slot_commands(
    simulator: Simulator, slot: Conditions, action: Action, p_kw: Floats
) -> list[str]:
    """Return what follows the feeder's own script. `p_kw` is what the plants delivered."""
    circuit, feeder = simulator.circuit, simulator.circuit.feeder

    def edit(kind: str, name: str) -> str:
        return f"edit {quoted(f'{kind}.{name}')}"

    lines = ["", "! The scenario's devices, and the solver's settings", *simulator.added_commands]
    lines += ["makebuslist", SOLVER_SETTINGS, "", f"! Slot {slot.index}"]
    for name, kw, kvar in zip(feeder.loads.names, slot.load_kw, slot.load_kvar, strict=True):
        lines.append(f"{edit('load', name)} kw={kw:.12g} kvar={kvar:.12g}")
    for load in circuit.edge_loads if slot.band_opened else ():
        band = "vminpu={} vmaxpu={}".format(*OPEN_BAND_PU)
        lines.append(f"{edit('load', feeder.loads.names[load])} {band}")
    for i, shape in enumerate(circuit.shapes.generators):
        if shape is not None:
            power = f"kw={slot.generator_kw[i]:.12g} kvar={slot.generator_kvar[i]:.12g}"
            lines.append(f"{edit('generator', feeder.generators.names[i])} {power}")
    rules, q_kvar, shed_kw = circuit.inverter_rules, action.q_kvar, action.curtailed_kw
    assert q_kvar is not None
    assert shed_kw is not None
    caps = output_caps(circuit, slot, shed_kw)
    for i, name in enumerate(feeder.inverters.names):
        line = (
            f"{edit('pvsystem', name)} irradiance={slot.irradiance[i]:.12g} kvar={q_kvar[i]:.12g}"
        )
        if shed_kw[i] > 0:
            line += f" %pmpp={caps[i]:.12g}"
        if rules.cut_in_kw[i] != rules.cut_out_kw[i]:
            # Between its thresholds an inverter is as it was before, which a script cannot say.
            threshold = 0 if p_kw[i] > 0 else 1000
            line += f" %cutin={threshold} %cutout={threshold}"
        lines.append(line)
    for bank, closed in zip(simulator.gear.banks, slot.steps.tolist(), strict=True):
        states = " ".join("1" * closed + "0" * (bank.steps - closed))
        lines.append(f"close {quoted(f'capacitor.{bank.name}')} 1")
        lines.append(f"{edit('capacitor', bank.name)} states=[{states}]")
    lines += [c.command(tap) for c, tap in zip(simulator.gear.changers, slot.taps, strict=True)]
    return [*lines, "buildy", "init", "solve"]
