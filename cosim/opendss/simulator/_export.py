"""The text commands that put a circuit in one slot's state."""

from cosim.core._arrays import Floats
from cosim.core._step import Action, Conditions
from cosim.opendss._elements import quoted
from cosim.opendss.simulator._plants import output_caps
from cosim.opendss.simulator._probe import HELD_STORAGE
from cosim.opendss.simulator._simulator import SOLVER_SETTINGS, Simulator
from cosim.opendss.simulator._wiring import band_commands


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
    if slot.cvr is not None:
        for name, (watts, vars_) in zip(feeder.loads.names, slot.cvr, strict=True):
            lines.append(f"{edit('load', name)} cvrwatts={watts:.12g} cvrvars={vars_:.12g}")
    lines += band_commands(circuit, opened=True) if slot.band_opened else ()
    generators = circuit.devices[len(feeder.loads.names) :]
    for device, kw, kvar in zip(generators, slot.generator_kw, slot.generator_kvar, strict=False):
        held = HELD_STORAGE if device.startswith("storage.") else "dispmode=default"
        held += " model=1" * (device in circuit.voltage_holders)
        lines.append(f"edit {quoted(device)} {held} kw={kw:.12g} kvar={kvar:.12g}")
    if slot.source_scale is not None:
        for source, scale in zip(circuit.scaled_sources, slot.source_scale, strict=True):
            size = source.size * scale
            lines.append(f"edit {quoted(source.element)} {source.size_name}={size:.12g}")
    rules, q_kvar, curtailed_kw = circuit.inverter_rules, action.q_kvar, action.curtailed_kw
    assert q_kvar is not None
    assert curtailed_kw is not None
    caps = output_caps(circuit, slot, curtailed_kw)
    for i, name in enumerate(feeder.inverters.names):
        line = (
            f"{edit('pvsystem', name)} irradiance={slot.irradiance[i]:.12g} kvar={q_kvar[i]:.12g}"
        )
        if curtailed_kw[i] > 0:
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
