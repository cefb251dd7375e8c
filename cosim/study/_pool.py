"""Doing one task for many items: in this process, in local ones, or on a Dask cluster."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from cosim.core._threads import one_thread
from cosim.study._cluster import finished
from cosim.study._worker import Advance, Worker

Task = Callable[[Any], Any]
Each = Callable[[Sequence[Any]], Iterator[tuple[int, Any]]]
"""Takes items, and yields the position and the result of each as soon as it is done."""
_BATCHES_A_THREAD = 4
"""On a cluster each batch starts a process. More of them share the work more evenly."""

_task: list[Task] = []


@dataclass(frozen=True)
class Pool:
    jobs: int
    client: Any

    @contextmanager
    def doing(self, task: Task) -> Iterator[Each]:
        """Each process gets the task once, so it can keep what it builds from item to item."""
        if self.client is not None:
            yield lambda items: _on_cluster(self.client, pickle.dumps(task), items)
        elif self.jobs == 1:
            with one_thread():
                yield lambda items: enumerate(map(task, items))
        else:
            with _in_workers(pickle.dumps(task), self.jobs) as each:
                yield each


@contextmanager
def _in_workers(task: bytes, count: int) -> Iterator[Each]:
    idle: SimpleQueue[Worker] = SimpleQueue()
    started: set[Worker] = set()

    def do(item: Any) -> Any:
        worker = idle.get()
        try:
            return worker.call(_do, None if worker in started else task, item)
        finally:
            started.add(worker)
            idle.put(worker)

    def each(items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        futures = {threads.submit(do, item): at for at, item in enumerate(items)}
        return ((futures.pop(future), future.result()) for future in as_completed(futures))

    with ExitStack() as held:
        workers = [held.enter_context(closing(Worker())) for _ in range(count)]
        threads = held.enter_context(ThreadPoolExecutor(count))
        for worker in workers:
            held.callback(worker.kill)  # Or an interrupt would wait for every item.
            idle.put(worker)
        held.callback(threads.shutdown, wait=False, cancel_futures=True)
        yield each


def _do(task: bytes | None, item: Any, advance: Advance) -> Any:
    if task is not None:
        _task[:] = [pickle.loads(task)]
    return _task[0](item)


def _on_cluster(client: Any, task: bytes, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    count = min(len(items), _BATCHES_A_THREAD * max(sum(client.nthreads().values()), 1))
    futures = {
        first: client.submit(_do_apart, task, pickle.dumps(items[first::count]), pure=False)
        for first in range(count)
    }
    for first, future in finished(futures, client):
        yield from zip(range(first, len(items), count), future.result(), strict=True)


def _do_apart(task: bytes, items: bytes) -> list[Any]:
    """Do a batch in a process of its own, for the same reasons as a run on a cluster."""
    with closing(Worker()) as worker:
        return [
            worker.call(_do, None if at else task, item)
            for at, item in enumerate(pickle.loads(items))
        ]
