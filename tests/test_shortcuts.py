"""Each shortcut in a slot gives what the long way gives."""

import pytest

import cosim
from cosim.core._step import Action
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs


def _assembled(feeder="ieee123", **options):
    options = {"capacitors": "random", "slots": 20, "start_slot": 700} | options
    return assemble(read_inputs(cosim.load_scenario(feeder, **options)))


def test_the_powers_are_the_engines_own_totals(tmp_path):
    with _assembled() as parts:
        loop = parts.loop
        truth, circuit = loop.run_interval().slots[-1].truth, loop.simulator._dss.Circuit
        assert truth.dissipation is not None
        assert truth.losses_kw == pytest.approx(circuit.Losses()[0] / 1e3, abs=1e-7)
    path = tmp_path / "sources.dss"
    path.write_text(
        """new circuit.c basekv=12.47
new line.a bus1=sourcebus bus2=b
new load.l bus1=b kv=12.47 kw=900
new isource.i bus1=b amps=10 angle=20
new line.c bus1=b bus2=c
new vsource.v bus1=c basekv=12.47 pu=1.001
set voltagebases=[12.47]
calcv
"""
    )
    with _assembled(path, capacitors="fixed") as parts:
        truth = parts.loop.run_interval().slots[-1].truth
        into_sources = parts.loop.simulator._dss.Circuit.TotalPower()
        assert [-truth.source_kw, -truth.source_kvar] == pytest.approx(into_sources, abs=1e-7)


def test_a_guess_saves_passes_and_does_not_decide_the_solution():
    with _assembled() as parts:
        loop, simulator = parts.loop, parts.loop.simulator
        record = loop.run_interval().slots[-1]
        passes = []
        for error in (0, 0.1):
            simulator.expect(record.truth.volts * (1 - error))
            truth = simulator.step(record.slot, Action(record.q_kvar), loop.ledger.operations_left)
            assert truth.v_pu == pytest.approx(record.v_pu, abs=1e-7)
            passes.append(simulator._dss.Solution.Iterations())
        assert passes[0] + 2 <= passes[1]


@pytest.mark.parametrize("inverters", ["lindistflow", "corrected"])
def test_warm_starts_do_not_outlast_a_checkpoint(inverters):
    def rest(loop, state):
        loop.set_state(state)
        return [(r.q_kvar.tobytes(), r.v_pu.tobytes()) for r in loop.run_interval().slots]

    options = {"inverters": inverters, "capacitors": "fixed"}
    with _assembled(**options) as unbroken, _assembled(**options) as resumed:
        unbroken.loop.run_interval()
        state = unbroken.loop.get_state()
        assert rest(unbroken.loop, state) == rest(resumed.loop, state)
