"""A TCP link on loopback that a test can cut, silence or slow down."""

import asyncio
import threading
import time
from contextlib import closing, suppress


class Proxy:
    def __init__(self, to_port):
        self.delay_s = 0.0  # each way
        self._to_port, self._is_down, self._is_silent = to_port, False, False
        self._writers, self._lost = set(), set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._server = self._call(asyncio.start_server(self._connect, "127.0.0.1", 0))
        self.port = self._server.sockets[0].getsockname()[1]

    def cut(self):
        """Both ends are told at once, as when a router refuses."""
        self._is_down = True
        self._call(self._abort())

    def silence(self):
        """Nobody is told, and these connections never carry anything again."""
        self._is_silent = True
        self._call(self._lose())

    def mend(self):
        self._is_down, self._is_silent, self.delay_s = False, False, 0.0

    def close(self):
        self._call(self._end())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)

    async def _abort(self):
        for writer in list(self._writers):
            writer.transport.abort()

    async def _lose(self):
        self._lost |= self._writers

    async def _end(self):
        self._server.close()
        await self._abort()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    async def _connect(self, near_reader, near):
        with suppress(OSError, asyncio.CancelledError), closing(near):
            if self._is_down:
                return
            far_reader, far = await asyncio.open_connection("127.0.0.1", self._to_port)
            with closing(far):
                self._writers |= {near, far}
                self._lost |= {near, far} if self._is_silent else set()
                await asyncio.gather(self._carry(near_reader, far), self._carry(far_reader, near))
                self._writers -= {near, far}

    async def _carry(self, reader, writer):
        on_the_way = asyncio.Queue()

        async def deliver():
            while True:
                due_s, data = await on_the_way.get()
                await asyncio.sleep(due_s - time.monotonic())
                if not data:
                    return None if writer in self._lost else writer.close()
                if writer not in self._lost and not writer.is_closing():
                    writer.write(data)

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                on_the_way.put_nowait((time.monotonic() + self.delay_s, data))
        on_the_way.put_nowait((0.0, b""))
        await delivering
