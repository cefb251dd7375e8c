"""What crashes the engine does not end the caller's process."""

import os
import subprocess
import sys

import pytest
from feeders import REGULATOR, SMALL, plain_opendss, solve, voltages, write_feeder

import cosim
from cosim.opendss.script._script import read_script

LOADER = """
import sys, cosim
for path in sys.argv[1:]:
    try:
        print(len(cosim.load_feeder(path).loads.names), "loads")
    except cosim.InputError as error:
        print(error)
"""


def python(code, *arguments):
    # Freed memory is overwritten, so that a use of it fails every time.
    env = os.environ | {"MALLOC_PERTURB_": "85"}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=env).stdout


def test_a_file_that_crashes_the_engine_gives_a_feeder_or_an_error(tmp_path):
    cases = {
        "new fuse.f monitoredobj=line.c\n~ action=close": "3 loads",
        "new fuse.f monitoredobj=line.c action=open": "2 loads",
        "new line.x bus1=b2 bus2=x length=-1 units=m": "3 loads",
        "new energymeter.m": "New energymeter.m (3.dss, line 9)",
        "new energymeter.m element=line.c\ndisable line.c": "New energymeter.m (4.dss, line 9)",
        "new monitor.m element=line.c\n~ terminal=0": "New monitor.m",
        "new linegeometry.g nphases=1 cond=1 x=0 h=9": "linegeometry.g",
        "new line.x.1 bus1=b2 bus2=x\nnew energymeter.m element=line.x.1\ndisable line.x.1": (
            "New energymeter.m"
        ),
        "new loadshape.s npts=2 interval=0 hour=[0 1] mult=[1 2]\nnew loadshape.t like=s": (
            "New loadshape.t"
        ),
    }
    paths = [write_feeder(tmp_path, SMALL, text, name=f"{i}.dss") for i, text in enumerate(cases)]
    lines = python(LOADER, *paths).splitlines()
    for line, expected in zip(lines, cases.values(), strict=True):
        assert expected in line


def test_a_fuse_opens_every_phase_as_its_action_does(tmp_path):
    tie = "new line.tie bus1=src bus2=b2 c1=0 c0=0 units=km\nnew fuse.f monitoredobj=line.tie "
    master = write_feeder(tmp_path, SMALL, tie, "action=open")
    nodes = cosim.validate(master, load_levels=[1], out=tmp_path / "out").nodes
    dss = plain_opendss(write_feeder(tmp_path, SMALL, name="untied.dss"))
    solve(dss)
    assert nodes["v_ac_pu"].to_numpy() == pytest.approx(voltages(dss, nodes["node"]), abs=1e-6)


def test_an_ordinary_feeder_needs_no_trial_and_a_sound_odd_one_passes_it(tmp_path):
    meter = "new energymeter.m\n~ element=line.a terminal=1\nnew line.x bus1=b2 bus2=x enabled=no\n"
    assert read_script(write_feeder(tmp_path, SMALL, meter)).risks == ()
    odd = write_feeder(tmp_path, SMALL, meter, "new sensor.s element=line.b")
    assert [risk.line for risk in read_script(odd).risks] == [12]
    assert len(cosim.load_feeder(odd).loads.names) == 3


@pytest.mark.parametrize("off", ["disable transformer.t.1", "edit transformer.t.1 enabled=no"])
def test_a_control_of_a_disabled_element_with_a_dotted_name_is_tried_first(tmp_path, off):
    regulator = REGULATOR.replace("transformer.reg", "transformer.t.1").replace("=reg ", "=t.1 ")
    (risk,) = read_script(write_feeder(tmp_path, SMALL, regulator, off)).risks
    assert risk.text.startswith("New regcontrol.reg")


def test_threads_work_after_the_engine_was_imported_first(tmp_path):
    code = """
import os, sys
os.environ["BEFORE"] = "1"
import opendssdirect
os.environ.update({f"AFTER{i}": "1" for i in range(300)})
import cosim
from concurrent.futures import ThreadPoolExecutor
print(*ThreadPoolExecutor(2).map(lambda path: cosim.load_feeder(path).name, sys.argv[1:] * 2))
"""
    assert python(code, write_feeder(tmp_path, SMALL)).split() == ["small"] * 2


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("new loadshape.s npts=-1", "line 9: npts is '-1'"),
        (REGULATOR + "edit regcontrol.reg ptratio=0", "ratio of 0"),
        ("new capacitor.c bus1=b1 kv=0", "capacitor.c has no finite admittance"),
        ("new xycurve.e\nnew pvsystem.p bus1=b1 effcurve=e", "xycurve.e has no points"),
    ],
)
def test_an_impossible_number_is_refused(tmp_path, extra, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.load_feeder(write_feeder(tmp_path, SMALL, extra))
