"""Studies in other processes: local workers, and a real Dask cluster on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import cosim
from cosim.study._combinations import make_plan
from cosim.study._lists import Lists
from cosim.study._plan import longest_first

psutil = pytest.importorskip("psutil")

ENDLESS = "compare sce47 --capacitors fixed --seeds 0,1 --jobs 2 --slots 500000 --out s"


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    load = tmp_path_factory.mktemp("inputs") / "load.csv"
    load.write_text("homes\n" + "".join(f"0.{20 + minute % 17}\n" for minute in range(300)))
    return {"capacitors": "fixed,greedy", "seeds": "0,1", "load_profile": load, "start_slot": 240}


@pytest.fixture(scope="module")
def serial(options, tmp_path_factory):
    return cosim.compare("sce47", out=tmp_path_factory.mktemp("serial"), **options)


@pytest.fixture
def launch(tmp_path):
    """Start Python in a folder of its own, and end it and its children after the test."""
    started = []

    def start(folder, arguments, **settings):
        (tmp_path / folder).mkdir()
        command = [sys.executable, "-m", *arguments.split()]
        started.append(psutil.Popen(command, cwd=tmp_path / folder, **settings))
        return started[-1]

    yield start
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                each.kill()
        process.wait()


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def workers_of(process):
    found = []
    for child in process.children():
        with suppress(psutil.NoSuchProcess):
            found += [child] if "cosim.study._worker" in " ".join(child.cmdline()) else []
    return found


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_same(study, serial):
    def tables(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.glob("*/*.csv")}

    assert study.complete
    assert len(tables(serial.folder)) >= 4 * 8
    assert tables(study.folder) == tables(serial.folder)
    assert study.runs.drop(columns="seconds_per_slot").equals(
        serial.runs.drop(columns="seconds_per_slot")
    )


def test_the_slowest_kinds_of_run_go_first():
    lists = Lists("off,corrected", "fixed,oracle", 0)
    plan = make_plan(cosim.load_scenario("sce47", slots=5), {}, lists, None, None, None)
    order = list(longest_first(plan.runs))
    assert (order[0], order[-1]) == ("corrected_oracle_seed0", "off_fixed_seed0")


def test_two_jobs_reuse_two_processes_and_match_a_serial_study(options, serial, tmp_path):
    seen = set()
    study = cosim.compare(
        "sce47",
        jobs=2,
        out=tmp_path,
        progress=lambda done, total: seen.update(workers_of(psutil.Process())),
        **options,
    )
    assert_same(study, serial)
    assert len(seen) == 2
    assert all(map(ended, seen))


def test_a_killed_process_fails_only_its_own_run(tmp_path):
    killed = []

    def kill_one(done, total):
        if not killed:
            killed.append(workers_of(psutil.Process())[0])
            killed[0].kill()

    options = {"capacitors": "fixed", "seeds": "0,1,2", "slots": 400, "out": tmp_path}
    runs = cosim.compare("sce47", jobs=2, progress=kill_one, **options).runs
    assert sorted(runs["status"]) == ["complete", "complete", "failed"]
    assert "The process of this run" in "".join(runs["message"])
    assert cosim.compare("sce47", resume=True, **options).complete


@pytest.mark.skipif(os.name == "nt", reason="uses process groups")
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_workers_end_with_their_study(launch, tmp_path, how):
    study = launch(
        "user",
        f"cosim {ENDLESS}",
        stderr=subprocess.PIPE,
        start_new_session=True,
        # A shell ignores Ctrl-C for its background jobs, and this suite may be one.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    until(lambda: len(list(tmp_path.glob("user/s/*/slots.csv"))) == 2)
    workers = workers_of(study)
    assert len(workers) == 2
    if how == "kill":
        study.kill()
    else:
        os.killpg(study.pid, signal.SIGINT)
    errors = study.communicate(timeout=120)[1].decode()
    until(lambda: all(map(ended, workers)))
    assert "Traceback" not in errors
    assert ("Interrupted" in errors) == (how == "ctrl-c")
    assert cosim.load_comparison(tmp_path / "user" / "s").summary["status"] == "incomplete"


def test_ctrl_c_keeps_the_intervals_that_a_worker_finished(tmp_path):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt(done)

    with pytest.raises(KeyboardInterrupt) as stopped:
        cosim.compare(
            "sce47", capacitors="fixed", slots=500_000, jobs=2, out=tmp_path, progress=stop
        )
    kept = cosim.Result(tmp_path / "lindistflow_fixed_seed0")
    assert len(kept.slots) >= stopped.value.args[0]


@pytest.fixture
def cluster(launch, tmp_path):
    """A scheduler's address, and its two workers."""
    distributed = pytest.importorskip("distributed")
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    launch("scheduler", f"dask scheduler {local} --port 0 --scheduler-file ../address.json")
    workers = [
        launch(
            name,
            f"dask worker {local} --scheduler-file ../address.json --no-nanny --nthreads {threads} "
            "--local-directory .",
        )
        for name, threads in (("first", 1), ("second", 2))
    ]
    with distributed.Client(scheduler_file=str(tmp_path / "address.json"), timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        return client.scheduler.address, workers


def test_a_cluster_that_loses_a_worker_matches_a_serial_study(
    options, serial, cluster, tmp_path, undrawn
):
    address, workers = cluster

    def kill_a_busy_worker():
        until(lambda: workers_of(workers[0]))
        workers[0].kill()

    with ThreadPoolExecutor(1) as thread:
        killing = thread.submit(kill_a_busy_worker)
        study = cosim.compare("sce47", scheduler=address, out=tmp_path / "study", **options)
        killing.result()
    assert_same(study, serial)
    assert not list(tmp_path.glob("second/**/*.csv"))
    # What is left of the cluster shares out the buses of a hosting study.
    options = {"buses": "5,12", "cases": "as-written", "slots": 2, "start_slot": 720}
    here = cosim.host("sce47", out=tmp_path / "here", **options).capacities
    there = cosim.host("sce47", scheduler=address, out=tmp_path / "there", **options).capacities
    assert len(here) == 2
    assert there.equals(here)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_cluster_continues_a_run_in_a_shared_folder_and_else_says_so(
    cluster, tmp_path, monkeypatch, caplog
):
    def stop(done, total):
        if done >= 730:
            raise KeyboardInterrupt

    def study(out, **more):
        options = {"capacitors": "fixed", "slots": 740, "table_format": "parquet"}
        return cosim.compare("sce47", out=out, **options, **more).result("lindistflow_fixed_seed0")

    with pytest.raises(KeyboardInterrupt):
        study(tmp_path / "shared", progress=stop)
    shutil.copytree(tmp_path / "shared", tmp_path / "apart")
    begun = cosim.Result(tmp_path / "shared" / "lindistflow_fixed_seed0").summary["run_id"]
    shared = study(tmp_path / "shared", scheduler=cluster[0], resume=True)
    assert (shared.complete, shared.summary["run_id"]) == (True, begun)
    assert "slot 0" not in caplog.text

    # This path leads each process to its own working directory, as if to its own disk.
    monkeypatch.chdir(tmp_path)
    apart = study("/proc/self/cwd/apart", scheduler=cluster[0], resume=True)
    assert caplog.text.count("Starting again from slot 0, on Dask workers that cannot write") == 1
    assert apart.summary["run_id"] != begun
    assert apart.summary["table_crc32"] == shared.summary["table_crc32"]
    assert apart.voltages_ac.equals(shared.voltages_ac)


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("cosim.study._cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(cosim.InputError, match="No Dask scheduler answers"):
            cosim.compare("sce47", capacitors="fixed", scheduler=address, out=tmp_path / "s")
    assert not (tmp_path / "s").exists()


def test_a_scheduler_without_dask_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cosim.InputError, match=r"opendss-cosim\[cluster\]"):
        cosim.compare("sce47", capacitors="fixed", scheduler="unused", out=tmp_path / "s")
    assert not (tmp_path / "s").exists()
