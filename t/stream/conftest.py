import pytest

from harness import wait_until
from harness.modules import require


@pytest.fixture(autouse=True)
def needs_stream():
    require("stream_core", "stream_proxy", "stream_return")


@pytest.fixture
def echo(origin):
    """A TCP backend that sends back what it reads."""
    def handler(connection):
        while data := connection.read_some():
            connection.send(data)
    return origin.tcp(handler)


@pytest.fixture
def greeter(origin):
    """greeter("a") is a TCP backend that sends "a" and closes."""
    return lambda text, **options: origin.tcp(lambda connection: connection.send(text), **options)


@pytest.fixture
def redis(daemon):
    def start(*options):
        return daemon(["redis-server", "--bind", "127.0.0.1", "--port", "@port", "--save", "", "--dir", "@dir",
                       *options])
    return start


@pytest.fixture
def dnsmasq(daemon):
    """dnsmasq(ADDRESS) answers for app.test alone, and asks no other server."""
    def start(address):
        program = daemon(["dnsmasq", "--keep-in-foreground", "--conf-file=/dev/null", "--no-resolv", "--no-hosts",
                          "--bind-interfaces", "--listen-address=127.0.0.1", "--port=@port", "--pid-file=",
                          "--log-facility=-", f"--address=/app.test/{address}"], ready="udp")
        wait_until(lambda: "started" in program.output, "dnsmasq")
        return program
    return start
