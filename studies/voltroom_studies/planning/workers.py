"""Running a study's cases on this machine's cores, or on a Dask cluster.

A case is answered by a pure function, so where and how often it runs changes no number.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from voltroom_studies.closed_loop import Progress

Case = TypeVar("Case")
Answer = TypeVar("Answer")


def cores() -> int:
    """Those that this process may use, which in a container is not all that there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """`client` is a `distributed.Client`. Without one, threads run the compiled solver."""

    def __init__(self, client: Any = None, progress: Progress | None = None) -> None:
        self._client, self._progress = client, progress
        self._done: Counter[str] = Counter()
        self._asked: Counter[str] = Counter()
        self._sent: tuple[object, Any] | None = None

    def map(self, task: str, work: Callable[[Case], Answer], cases: Sequence[Case]) -> list[Answer]:
        """The answers in the order of the cases. Calls with the same `task` share a bar."""
        self._asked[task] += len(cases)
        answers = []
        for answer in (self._on_cluster if self._client else _on_threads)(work, cases):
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
        if self._sent is None or self._sent[0] is not work:
            self._sent = work, self._client.submit(_same, _Sealed(work), pure=False)
        sealed = [_Sealed(case) for case in cases]
        futures = self._client.map(_answer, sealed, work=self._sent[1], pure=False)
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


class _Sealed:
    """Dask looks inside tuples and dataclasses for tasks, and rebuilds them. Not inside this."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _same(work: _Sealed) -> _Sealed:
    return work


def _answer(case: _Sealed, work: _Sealed) -> Any:
    return work.content(case.content)
