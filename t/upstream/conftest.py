import threading

import pytest

from harness import replies
from harness.wait import TIMEOUT


@pytest.fixture
def backends(origin):
    """backends("abc") starts three origins that answer with their letter."""
    return lambda letters: [origin(replies(letter)) for letter in letters]


@pytest.fixture
def proxy(weir):
    """proxy(GROUP) starts weir in front of `upstream app { GROUP }`; its `regroup` reloads it with another."""
    def http(group, location="", before=""):
        return f"""{before}
            upstream app {{ {group} }}
            server {{
                listen @port;
                add_header X-Tried $upstream_addr always;
                add_header X-Sticky $upstream_sticky_status always;
                add_header X-Queued $upstream_queue_time always;
                location / {{ proxy_pass http://app; {location} }}
            }}"""

    def start(group, location="", before="", **options):
        server = weir(http(group, location, before), **options)
        server.regroup = lambda group, location=location, before=before: server.reload(http(group, location, before))
        server.order = lambda count, *request: "".join(server.get(*request or ["/"]).text for _ in range(count))
        return server

    return start


class Gate:
    """Holds back the answers to requests for /held until it is opened."""

    def __init__(self):
        self._opened = threading.Event()
        self.open = self._opened.set
        self.held = []

    def wait(self):
        return self._opened.wait(TIMEOUT)

    def __call__(self, letter):
        def handler(request):
            if request.path == "/held":
                self.held.append(letter)
                self.wait()
            request.reply(letter)
        return handler


@pytest.fixture
def gate():
    made = Gate()
    yield made
    made.open()


@pytest.fixture
def dns(origin):
    from harness.dns import NameServer

    return lambda zone="": NameServer(origin, zone)
