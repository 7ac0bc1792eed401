"""Running a study's cases on this machine's cores, or on a Dask cluster.

A case is answered by a pure function, so where and how often it runs changes no number.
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

_CASES_WORTH_A_PROCESS = 15  # it takes a few seconds to start


def cores() -> int:
    """Those that this process may use, which in a container is not all that there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """`client` is a `distributed.Client`. Without one, threads run the compiled solver."""

    def __init__(self, client: Any = None, progress: Progress | None = None) -> None:
        self._client, self._progress = client, progress
        self._done: Counter[str] = Counter()
        self._asked: Counter[str] = Counter()
        self._sent: dict[object, Any] = {}

    def map(
        self,
        task: str,
        work: Callable[[Case], Answer],
        cases: Sequence[Case],
        in_processes: bool = False,
    ) -> list[Answer]:
        """The answers in the order of the cases. Calls with the same `task` share a bar.

        `in_processes` is for work that holds Python's lock, which threads would only queue for.
        """
        self._asked[task] += len(cases)
        if self._client:
            coming = self._on_cluster(work, cases)
        elif not in_processes:
            coming = _on_threads(work, cases)
        elif cores() > 1 and len(cases) >= _CASES_WORTH_A_PROCESS * 2:
            coming = _in_processes(work, cases)
        else:
            coming = (work(case) for case in cases)
        answers = []
        for answer in coming:
            answers.append(answer)
            self._done[task] += 1
            if self._progress:
                self._progress(task, self._done[task], self._asked[task])
        return answers

    def _on_cluster(
        self, work: Callable[[Case], Answer], cases: Sequence[Case]
    ) -> Iterator[Answer]:
        # The work holds all the samples, so it is sent once. As a task, and not by `scatter`,
        # it can be made again when the worker that held it dies.
        if work not in self._sent:
            self._sent[work] = self._client.submit(_same, _Sealed(work), pure=False)
        sealed = [_Sealed(case) for case in cases]
        futures = self._client.map(_answer, sealed, work=self._sent[work], pure=False)
        try:
            for future in futures:
                yield future.result()
        finally:
            self._client.cancel(futures)


def _on_threads(work: Callable[[Case], Answer], cases: Sequence[Case]) -> Iterator[Answer]:
    pool = ThreadPoolExecutor(cores())
    try:
        yield from pool.map(work, cases)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the whole queue


def _in_processes(work: Callable[[Case], Answer], cases: Sequence[Case]) -> Iterator[Answer]:
    import loky  # unlike multiprocessing's, its workers do not run the caller's script again

    count = min(cores(), len(cases) // _CASES_WORTH_A_PROCESS)
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    pool = loky.ProcessPoolExecutor(count, initializer=_take, initargs=(work,), env=one_thread)
    try:
        for future in [pool.submit(_do, case) for case in cases]:
            yield future.result()
    finally:
        pool.shutdown(kill_workers=True)


_work_of_this_process: list[Callable[[Any], Any]] = []


def _take(work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us
    _work_of_this_process.append(work)


def _do(case: Any) -> Any:
    return _work_of_this_process[0](case)


class _Sealed:
    """Dask looks inside tuples and dataclasses for tasks, and rebuilds them. Not inside this."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _same(work: _Sealed) -> _Sealed:
    return work


def _answer(case: _Sealed, work: _Sealed) -> Any:
    return work.content(case.content)
