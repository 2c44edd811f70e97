"""One thread limit for the whole package, and the pool that compiled functions share."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_limit = _CORES
_blas_is_held = False


def limit_threads(count: int) -> None:
    """Lets compiled code use `count` threads (0: one a core), and holds BLAS and OpenMP to one each.

    Their own threads only slow the small blocks that we give them, and would multiply ours.
    """
    from threadpoolctl import threadpool_limits

    global _limit, _blas_is_held
    _limit = min(count, _CORES) or _CORES
    _blas_is_held = True
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # For libraries that load later.
    threadpool_limits(1)


def thread_count() -> int:
    """How many threads compiled code may use."""
    return _limit


def run_parts(work: Callable[[int], Result], parts: int) -> list[Result]:
    """Returns `[work(0), ..., work(parts - 1)]`, computed on several threads.

    Choose `parts` from the problem and never from the thread count, so that sums repeat on any machine.
    Waking a thread costs about 50 microseconds.
    """
    if min(parts, _limit) <= 1:
        return [work(part) for part in range(parts)]
    results: dict[int, Result] = {}
    waiting = iter(range(parts))

    def drain() -> None:
        for part in waiting:
            results[part] = work(part)

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(parts, _limit) - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[part] for part in range(parts)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a pool's threads do not survive a fork."""
    return ThreadPoolExecutor(max(_CORES - 1, 1), thread_name_prefix="lsq")


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Holds BLAS and OpenMP to one thread inside a `with`, for programs that never call `limit_threads`."""
    return nullcontext() if _blas_is_held else _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
