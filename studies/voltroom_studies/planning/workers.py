"""Running a study's cases on this machine's cores, or on a Dask cluster.

Each case is computed by a pure function, so no result depends on where or how often it runs.
"""

import os
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from voltroom_studies.closed_loop.play import Progress

Case = TypeVar("Case")
Answer = TypeVar("Answer")

_MIN_CASES_PER_PROCESS = 15
"""A process takes a few seconds to start. This many cases are judged enough to repay that."""


def cores() -> int:
    """Count the cores that this process may use, which in a container may not be all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Maps a function over cases: on `client`, a `distributed.Client`, or else locally."""

    def __init__(self, client: Any = None, progress: Progress | None = None) -> None:
        self._client, self._progress = client, progress
        self._done: Counter[str] = Counter()
        self._submitted: Counter[str] = Counter()
        self._sent: dict[object, Any] = {}

    def map(
        self,
        label: str,
        function: Callable[[Case], Answer],
        cases: Sequence[Case],
        in_processes: bool = False,
        cases_per_process: int = _MIN_CASES_PER_PROCESS,
    ) -> list[Answer]:
        """Return the answers in the order of the cases.

        Calls with the same `label` share a progress bar. Local work runs on threads, which suits
        the compiled solver. Set `in_processes` for a function that holds the GIL.
        """
        self._submitted[label] += len(cases)
        if self._client:
            results = self._on_cluster(function, cases)
        elif not in_processes:
            results = _on_threads(function, cases)
        elif cores() > 1 and len(cases) >= cases_per_process * 2:
            count = min(cores(), len(cases) // cases_per_process)
            results = _in_processes(function, cases, count)
        else:
            results = map(function, cases)
        answers = []
        for answer in results:
            answers.append(answer)
            self._done[label] += 1
            if self._progress:
                self._progress(label, self._done[label], self._submitted[label])
        return answers

    def _on_cluster(
        self, function: Callable[[Case], Answer], cases: Sequence[Case]
    ) -> Iterator[Answer]:
        # The function holds all the samples, so it is sent once. As a task, unlike by `scatter`,
        # it is recomputed if the worker that held it dies.
        if function not in self._sent:
            self._sent[function] = self._client.submit(_identity, _Opaque(function), pure=False)
        wrapped = [_Opaque(case) for case in cases]
        futures = self._client.map(_call, wrapped, function=self._sent[function], pure=False)
        try:
            for future in futures:
                yield future.result()
        finally:
            self._client.cancel(futures)


def _on_threads(function: Callable[[Case], Answer], cases: Sequence[Case]) -> Iterator[Answer]:
    with ThreadPoolExecutor(cores()) as pool:
        yield from pool.map(function, cases)  # on Ctrl-C, it cancels the cases that are queued


def _in_processes(
    function: Callable[[Case], Answer], cases: Sequence[Case], count: int
) -> Iterator[Answer]:
    import loky  # unlike multiprocessing's, its workers do not run the caller's script again

    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    pool = loky.ProcessPoolExecutor(
        count, initializer=_set_up, initargs=(function,), env=one_thread
    )
    try:
        for future in [pool.submit(_run_in_process, case) for case in cases]:
            yield future.result()
    finally:
        pool.shutdown(kill_workers=True)


_process_function: list[Callable[[Any], Any]] = []


def _set_up(function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us
    _process_function.append(function)


def _run_in_process(case: Any) -> Any:
    return _process_function[0](case)


class _Opaque:
    """A wrapper that stops Dask from searching its content for tasks, and rebuilding it."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _identity(function: _Opaque) -> _Opaque:
    return function


def _call(case: _Opaque, function: _Opaque) -> Any:
    return function.content(case.content)
