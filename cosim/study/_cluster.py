"""Doing a study's runs on a Dask cluster whose workers share no disk with this machine."""

import json
import logging
import pickle
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.core._errors import InputError, RunError
from cosim.results._folder import OUR_FILES, SUMMARY, locked, remove_result, replace_file
from cosim.running._inputs import Inputs
from cosim.study._standing import Standing
from cosim.study._worker import Worker, describe

_PACKAGE = "opendss-cosim"
_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.1
_NO_WORKERS_SECONDS = 300


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of a scheduler that has workers with this version of cosim."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f"--scheduler needs Dask. Install it with: pip install '{_PACKAGE}[cluster]'"
        ) from None
    if not isinstance(address, str) or not address.strip():
        raise InputError("--scheduler must be an address, as in tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask raises many kinds for an address that it cannot use.
        raise InputError(
            f"No Dask scheduler answers at {address} ({str(error).rstrip('.')}). Give the address "
            "that 'dask scheduler' printed."
        ) from None
    try:
        _check_workers(client, address)
        yield client
    finally:
        # A client that has lost its scheduler logs a long traceback as it closes.
        log = logging.getLogger("distributed.client")
        disabled, log.disabled = log.disabled, True
        try:
            client.close()
        finally:
            log.disabled = disabled


def run_on_cluster(runs: dict[str, Inputs], standing: Standing, client: Any) -> None:
    """Do the runs, the first with the highest priority. Dask repeats those of a lost worker."""
    # As bytes, the inputs pass through the scheduler without being searched or unpacked.
    futures = {
        name: client.submit(
            _run_remotely, name, pickle.dumps(inputs), key=f"{name}-{uuid.uuid4()}", priority=-at
        )
        for at, (name, inputs) in enumerate(runs.items())
    }
    staffed = time.monotonic()
    while futures:
        for name in [name for name, future in futures.items() if future.done()]:
            standing.finish(name, _collect(futures.pop(name), standing.folder / name))
        if futures and _has_workers(client):
            staffed = time.monotonic()
        elif futures and time.monotonic() - staffed > _NO_WORKERS_SECONDS:
            raise _lost(f"has had no workers for {_NO_WORKERS_SECONDS} s")
        time.sleep(_POLL_SECONDS)


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The Dask scheduler at {address} has no workers. Start one with: dask worker {address}"
        ) from None
    for worker, found in client.run(version, _PACKAGE, on_error="return").items():
        if isinstance(found, ImportError | str) and found != version(_PACKAGE):
            has = f"has cosim {found}" if isinstance(found, str) else "does not have cosim"
            raise InputError(
                f"The Dask worker at {worker} {has}. Install {_PACKAGE} {version(_PACKAGE)} there."
            )


def _has_workers(client: Any) -> bool:
    try:
        if client.status == "running":
            return bool(client.nthreads())
    except Exception as error:
        raise _lost("stopped answering") from error
    raise _lost("stopped answering")


def _lost(what: str) -> RunError:
    return RunError(
        f"The Dask scheduler {what}. The finished runs are kept, and --resume does the others."
    )


def _run_remotely(name: str, inputs: bytes) -> tuple[str | None, dict[str, bytes]]:
    """Do a run on a Dask worker. Return why it failed, if it did, and its files.

    The run gets a process of its own. Dask's threads would share one interpreter lock and one
    set of BLAS thread limits, and a crash of the engine would take the other runs with it.
    """
    from distributed import get_worker

    home = get_worker().local_directory
    with tempfile.TemporaryDirectory(dir=home) as scratch, closing(Worker(home)) as worker:
        folder = Path(scratch, name)
        failure = worker.attempt(pickle.loads(inputs), folder, lambda done: None)
        paths = [folder / file for file in OUR_FILES]
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
    return failure and failure.replace(str(folder), name), files


def _collect(future: Any, folder: Path) -> str | None:
    """Bring a run's files home, and return why it failed, if it did."""
    try:
        failure, files = future.result()
    except Exception as error:
        return f"Dask could not do this run. {describe(error)}"
    if SUMMARY in files:
        _store(folder, files)
    return None if failure is None else str(failure)


def _store(folder: Path, files: dict[str, bytes]) -> None:
    """Write a result so that, if this is cut short, it is ours and has yet to be run."""
    not_started = json.loads(files[SUMMARY]) | {"status": "incomplete", "slots": 0}
    with locked(folder):
        remove_result(folder)
        replace_file(folder / SUMMARY, json.dumps(not_started).encode())
        for name in reversed(OUR_FILES):
            if name in files and name != SUMMARY:
                replace_file(folder / name, files[name])
        replace_file(folder / SUMMARY, files[SUMMARY])
