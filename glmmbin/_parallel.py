"""Threads for independent blocks of work. Results keep their order, so sums are reproducible."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_worker = threading.local()
_lock = threading.Lock()
_holding = ExitStack()
_running = 0


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads() -> int:
    """How many threads the caller may start: one, if it is already on one of ours."""
    return 1 if getattr(_worker, "busy", False) else min(_cores(), 8)


def map_blocks(work: Callable[[T], R], blocks: Iterable[T], threaded: bool = True) -> list[R]:
    """`[work(b) for b in blocks]`, on threads unless the caller is already on one of ours."""
    blocks = list(blocks)
    workers = min(threads(), len(blocks)) if threaded else 1
    if workers < 2:
        return [work(block) for block in blocks]

    def run(block: T) -> R:
        _worker.busy = True
        with np.errstate(all="ignore"):
            return work(block)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run, blocks))


@contextmanager
def one_thread() -> Iterator[None]:
    """For work that is already one of several side by side."""
    before, _worker.busy = getattr(_worker, "busy", False), True
    try:
        yield
    finally:
        _worker.busy = before


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def _shared_blas_limit() -> Iterator[None]:
    """OpenBLAS has one limit for the process, which only the thread that set it can lift.

    So a thread of its own holds it, from the first of several concurrent fits to the last.
    """
    global _running
    with _lock:
        if _running == 0:
            holder, limit = _holding.enter_context(ThreadPoolExecutor(1)), ExitStack()
            _holding.callback(lambda: holder.submit(limit.close).result())
            holder.submit(lambda: limit.enter_context(_one_blas_thread())).result()
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if _running == 0:
                _holding.close()


def keep_memory() -> None:
    """Freeing one large block makes glibc keep later ones, instead of faulting them in afresh."""
    np.empty(31 << 20, np.uint8)


@contextmanager
def numerics() -> Iterator[None]:
    """The setting in which fits run: one BLAS thread, and no floating-point warnings.

    BLAS threads contend with ours and slow small products tenfold; the second limit is for the
    libraries that keep one for each thread. Trial steps overflow as a matter of course, so
    results are checked for NaN instead.
    """
    keep_memory()
    with _shared_blas_limit(), _one_blas_thread(), np.errstate(all="ignore"):
        yield
