import pytest

from harness.http3 import Http3


@pytest.fixture
def site(certs):
    """The text of an http block with one QUIC server."""
    def text(inside, listen="@port", certificate=None):
        return f"server {{ listen {listen} quic; {certificate or certs()} {inside} }}"
    return text


@pytest.fixture
def h3(weir):
    """Makes connections, and closes them before weir is stopped."""
    made = []

    def connect(server, kind=Http3, **options):
        made.append(kind(server.port, **options))
        return made[-1]

    yield connect
    for connection in made:
        try:
            connection.leave()
        except OSError:
            connection.close()
