"""What the cache's tests share: a caching server, and origins that count and hold back their answers."""

import hashlib
import itertools
import random
import threading

from .wait import TIMEOUT, wait_until

FRESH = {"Cache-Control": "max-age=3600"}
# Stored, but past its time from the start.
EXPIRED = {"X-Accel-Expires": "@1"}
SMALL, LARGE = 1000, 300_000


def cache_conf(backend, location="", path="", server=""):
    """The key is the path, and the query is for directives to look at."""
    return f"""
        proxy_cache_path cache levels=1:2 keys_zone=main:1m {path};
        map $request_method $purge {{ PURGE 1; default 0; }}
        server {{
            listen @port;
            add_header X-Cache $upstream_cache_status always;
            proxy_cache_key $uri;
            location / {{ proxy_pass http://{backend}; proxy_cache main; {location} }}
            {server}
        }}"""


def seen(response):
    return response.headers.get("X-Cache"), response.text


def counts(headers=FRESH, status=200, pad=0):
    """A handler whose bodies are 1, 2, 3 and so on, padded with spaces. `headers` may depend on the request."""
    numbers = itertools.count(1)
    return lambda request: request.reply(str(next(numbers)).ljust(pad), status,
                                         headers(request) if callable(headers) else headers)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def file_of(server, key):
    name = hashlib.md5(key.encode()).hexdigest()
    return server.dir / "cache" / name[-1] / name[-3:-1] / name


def stored_files(server):
    return sorted(server.dir.glob("cache/*/*/[!.]*"))


def wait_files(server, count):
    wait_until(lambda: len(stored_files(server)) == count, f"{count} files in the cache")


class Gate:
    """A handler that sends `first`, waits for open(), and sends `rest`."""

    def __init__(self, first=b"", rest=b"", close=False):
        self.first, self.rest, self.close = first, rest, close
        self._opened = threading.Event()
        self.open = self._opened.set

    @classmethod
    def within(cls, body, cut, fields="Cache-Control: max-age=3600\r\n"):
        """A response that stops after `cut` bytes of its body, or before its head if that is None."""
        head = f"HTTP/1.1 200 OK\r\n{fields}Content-Length: {len(body)}\r\n\r\n".encode()
        return cls(b"", head + body) if cut is None else cls(head + body[:cut], body[cut:])

    def __call__(self, request):
        request.send(self.first)
        self._opened.wait(TIMEOUT)
        request.send(self.rest)
        if self.close:
            request.close()


def ask(server, path, headers=None, method="GET"):
    """Sends a request, and returns its connection."""
    connection = server.connect()
    connection.send_request(method, path, headers=headers)
    return connection
