"""Seeded properties of HTTP/1: a message means the same however it is cut into reads, whether it is sound or not."""
import contextlib
import queue
import random
import socket

from harness import ProtocolError

CHUNKS = b"2;e=f\r\nab\r\n00A\r\n0123\r\n6789\r\n0\r\nT: v\r\n\r\n"
REQUESTS = [
    b"\r\nGET /a/../%62?c HTTP/1.1\r\nHost: A.test:80\r\nX: 1\r\nX:  2 \nCookie: " + b"c" * 70 + b"\r\n\r\n",
    b"POST http://a/b HTTP/1.0\r\nX: y\r\nContent-Length: 12\r\n\r\nhello\r\nworld",
    b"PUT /c HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n" + CHUNKS,
]
RESPONSES = [
    b"HTTP/1.1 103 Early\r\nLink: a\r\n\r\nHTTP/1.1 201 Made\r\nX: 1\nX:  2 \r\nContent-Length: 7\r\n\r\nab\r\ncde",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + CHUNKS,
    b"HTTP/1.0 404\r\nX: " + b"x" * 70 + b"\r\n\r\nuntil the end",
]


def variants(messages, count):
    """Each message and then damaged ones, with the same bytes in pieces."""
    chance = random.Random(1)
    for number in range(count):
        wire = bytearray(messages[number % len(messages)])
        for _ in range(chance.randrange(3) if number >= len(messages) else 0):
            wire[chance.randrange(len(wire))] = chance.choice(b"\r\n\0 :;0fx")
        inside_crlf = [at + 1 for at in range(len(wire) - 1) if wire[at] == 13]
        cuts = sorted({*chance.sample(range(1, len(wire)), 5), *chance.sample(inside_crlf, 2)})
        yield bytes(wire), [bytes(wire[start:end]) for start, end in zip([0, *cuts], [*cuts, None], strict=True)]


def trickle(connection, pieces, other):
    """weir has one loop, so by the time that it has answered on `other`, it has read the piece before."""
    connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(OSError):
        for piece in pieces:
            connection.send(piece)
            other.get("/turn")


def serving(weir, backend):
    return weir(f"""server {{ listen @port; keepalive_requests 1000000; location = /turn {{ return 204; }}
        location / {{ proxy_pass http://{backend}/; proxy_ignore_client_abort on; proxy_next_upstream off; }} }}""",
                main="worker_processes 1;")


def test_any_split_of_a_request_parses_alike(weir, origin):
    server = serving(weir, origin(lambda request: request.reply(repr(
        (request.method, request.target, request.headers.get_all("X"), request.headers.get("Cookie"), request.body)))))
    other = server.connect()

    def outcome(pieces):
        client = server.connect()
        trickle(client, pieces, other)
        with contextlib.suppress(OSError):
            client.half_close()
        try:
            response = client.response()
            return response.status, response.body
        except (ConnectionError, ProtocolError):
            return None, None
        finally:
            client.close()

    results = [(outcome([wire]), outcome(pieces), pieces) for wire, pieces in variants(REQUESTS, 60)]
    assert [result for result in results if result[0] != result[1]] == []
    assert {200, 400} <= {whole[0] for whole, _, _ in results}


def test_any_split_of_a_response_parses_alike(weir, origin):
    scripts = queue.Queue()

    def backend(connection):
        connection.read_until(b"\r\n\r\n")
        trickle(connection, scripts.get(timeout=20), other)
        scripts.task_done()

    server = serving(weir, origin.tcp(backend))
    other = server.connect()

    def outcome(pieces):
        """A fault that comes after the head has been passed on can no longer be a 502."""
        scripts.put(pieces)
        try:
            response = server.get("/")
            return (response.status, response.headers.get_all("X"), response.body) if response.status != 502 else None
        except ConnectionError:
            return None
        finally:
            scripts.join()

    results = [(outcome([wire]), outcome(pieces), pieces) for wire, pieces in variants(RESPONSES, 60)]
    assert [result for result in results if result[0] != result[1]] == []
    assert {bool(whole) for whole, _, _ in results} == {True, False}
