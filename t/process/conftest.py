"""What the tests of weir's processes share."""

import socket
import threading

import pytest

from harness import connect


@pytest.fixture
def says():
    """The http block of a server that answers everything with one text."""
    return lambda text, listen="@port": f'server {{ listen {listen}; return 200 "{text}"; }}'


@pytest.fixture
def refused():
    def check(port, host="127.0.0.1"):
        with socket.socket() as probe:
            return probe.connect_ex((host, port)) != 0
    return check


class Held:
    """A backend that answers only once it is released."""

    def __init__(self, origin):
        self.gate = threading.Event()
        self.backend = origin(self.handle)
        self.location = f"location /held {{ proxy_pass http://{self.backend}; }}"

    def handle(self, request):
        self.gate.wait(60)
        try:
            request.reply("released")
        except OSError:
            pass

    def site(self, text, extra=""):
        return f'server {{ listen @port; {extra} {self.location} location / {{ return 200 "{text}"; }} }}'

    def begin(self, server):
        """Returns a connection whose request has reached the backend."""
        count = len(self.backend.requests)
        connection = server.connect()
        connection.send_request("GET", "/held")
        self.backend.wait_requests(count + 1)
        return connection

    def release(self):
        self.gate.set()


@pytest.fixture
def held(origin):
    holder = Held(origin)
    yield holder
    holder.release()


class Traffic:
    """Clients that ask without pause until the `with` block ends. Any failure fails the block."""

    def __init__(self, port, kept=0, fresh=0):
        self.port = port
        self.answers = []
        self.errors = []
        self.done = threading.Event()
        self.threads = [threading.Thread(target=self.run, args=(keeps,)) for keeps in [True] * kept + [False] * fresh]

    def run(self, keeps):
        try:
            while not self.done.is_set():
                with connect(self.port) as connection:
                    self.ask(connection)
                    while keeps and not self.done.is_set():
                        self.ask(connection)
        except Exception as error:
            self.errors.append(error)

    def ask(self, connection):
        response = connection.get("/")
        assert response.status == 200
        self.answers.append(response.text)
        self.done.wait(0.001)

    def has_seen(self, text):
        return self.errors or text in self.answers[-20:]

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self.done.set()
        for thread in self.threads:
            thread.join()
        assert self.errors == []


@pytest.fixture
def traffic():
    return Traffic
