"""Has the kernel send a span of a file. That may wait for the disk, so a thread asks for it."""

import asyncio
import os
import select
import socket
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from swrproxy import limits
from swrproxy.policy.bodies import CutError, FileSpan

_THREADS = ThreadPoolExecutor(limits.DISK_THREADS, "swrproxy-send")
_BRIEF_WAIT = 5  # milliseconds for which a thread waits for a client that is keeping up


class FileSender:
    _sending = 0

    def __init__(self, descriptor: int) -> None:
        # A thread may outlast the connection, whose descriptor could by then be another's.
        self._socket = socket.socket(fileno=os.dup(descriptor))
        self._loop = asyncio.get_running_loop()
        self._job: Future[FileSpan | None] | None = None
        self._is_open, self.sent = True, 0

    def close(self) -> None:
        self._is_open = False
        if self._job:
            self._job.add_done_callback(lambda _: self._socket.close())
            self._job = None  # its error would hold this and the file, in a cycle
        else:
            self._socket.close()

    async def send(self, first: FileSpan, more: Iterator[FileSpan]) -> None:
        """Nothing else may be waiting to be written. Raises ConnectionError or CutError.

        The thread goes on with `more` by itself: a turn of the event loop costs as much as a slice.
        """
        span: FileSpan | None = first
        while span:
            FileSender._sending += 1
            wait = _BRIEF_WAIT if FileSender._sending <= limits.DISK_THREADS // 2 else 0
            try:
                async with asyncio.timeout(limits.STALL_TIME):
                    self._job = _THREADS.submit(self._send, span, more, wait)
                    span = await asyncio.wrap_future(self._job)
            except OSError as error:
                raise ConnectionResetError from error
            finally:
                FileSender._sending -= 1
            if span:
                await self._until_writable()

    def _send(self, span: FileSpan | None, more: Iterator[FileSpan], wait: int) -> FileSpan | None:
        """Returns what is left of a span."""
        room = select.poll()
        room.register(self._socket, select.POLLOUT)
        while span and self._is_open and room.poll(wait):
            file, offset, length = span
            try:
                sent = os.sendfile(self._socket.fileno(), file.fileno(), offset, length)
            except BlockingIOError:
                break
            if not sent:
                raise CutError
            self.sent += sent
            span = (
                FileSpan(file, offset + sent, length - sent) if sent < length else next(more, None)
            )
        return span

    async def _until_writable(self) -> None:
        writable = asyncio.Event()
        self._loop.add_writer(self._socket.fileno(), writable.set)
        try:
            async with asyncio.timeout(limits.STALL_TIME):
                await writable.wait()
        except TimeoutError:
            raise ConnectionResetError from None
        finally:
            self._loop.remove_writer(self._socket.fileno())
