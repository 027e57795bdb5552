"""A response that is far larger than the memory that weir may take in a test of a limit."""

import random
import select
import threading

from .wait import TIMEOUT

MEGABYTE = random.Random(0).randbytes(1 << 20)
MEGABYTES = 1024


class Flood:
    """An origin's handler. It sends the head at once, and the body after start()."""

    def __init__(self, fields=""):
        self.head = f"HTTP/1.1 200 OK\r\n{fields}Content-Length: {MEGABYTES << 20}\r\n\r\n"
        self.sent, self._started, self._stalled = 0, threading.Event(), threading.Event()

    def __call__(self, request):
        request.send(self.head)
        self._started.wait(TIMEOUT)
        poller = select.poll()
        poller.register(sock := request.connection.socket, select.POLLOUT)
        while self.sent < MEGABYTES << 20:
            if not poller.poll(200):
                self._stalled.set()
            self.sent += sock.send(memoryview(MEGABYTE)[self.sent % len(MEGABYTE):])

    def start(self):
        self._started.set()
        return self

    def wait_for_stall(self):
        """Returns how much weir and the kernel took before they stopped."""
        assert self._stalled.wait(TIMEOUT), "the backend never has to wait"
        return self.sent

    @staticmethod
    def check(client, megabytes):
        """Reads the start of the body."""
        assert all(client.read(len(MEGABYTE)) == MEGABYTE for _ in range(megabytes))
