"""What a backend is asked."""
import os

import pytest
from harness import echoes, replies


def proxy(weir, backend, settings="", location="/", path=""):
    return weir(f"server {{ listen @port; location {location} {{ proxy_pass http://{backend}{path}; {settings} }} }}")


@pytest.mark.any_engine
@pytest.mark.parametrize("path, asked, sent", [
    ("", "/a//b/../c%41?x=%20", "/a//b/../c%41?x=%20"),
    ("/new/", "/a//b/../c%41?x=%20", "/new/cA?x=%20"),
    ("/", "/a/x%20y%3f%0d%0aEvil:1", "/x%20y%3F%0D%0AEvil:1"),
])
def test_target(weir, origin, path, asked, sent):
    backend = origin()
    assert proxy(weir, backend, location="/a/", path=path).get(asked).status == 200
    assert backend.requests[0].target == sent


@pytest.mark.any_engine
def test_fields_are_set_removed_and_kept_from_the_backend(weir, origin):
    backend = origin()
    server = proxy(weir, backend, """
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        proxy_set_header X-Gone "";
        proxy_set_header X-Uri $uri;""")
    server.get("/a%0d%0aEvil:%201", {"X-Forwarded-For": "10.0.0.1", "X-Gone": "1", "X-Kept": "2", "Keep-Alive": "5",
                                     "Upgrade": "h2c", "X_Under": "3"})
    sent = backend.requests[0].headers
    assert (sent["Host"], sent["X-Forwarded-For"], sent["X-Kept"]) == (str(backend), "10.0.0.1, 127.0.0.1", "2")
    assert sent["X-Uri"] == "/a%0D%0AEvil: 1"
    assert not any(name in sent for name in ("X-Gone", "Keep-Alive", "Upgrade", "X_Under", "Evil"))


@pytest.mark.any_engine
def test_variables_cannot_split_the_request_line(weir, origin):
    backend = origin()
    assert proxy(weir, backend, path="$uri").get("/a%20HTTP/1.1%0d%0aEvil:1").status == 200
    assert backend.requests[0].target == "/a%20HTTP/1.1%0D%0AEvil:1"


@pytest.mark.parametrize("buffering", ["on", "off"])
@pytest.mark.parametrize("chunked", [False, True])
def test_large_body_arrives_whole(weir, origin, buffering, chunked):
    body = os.urandom(3_000_000)
    server = proxy(weir, origin(echoes), f"client_max_body_size 0; proxy_request_buffering {buffering};")
    assert server.post("/", body, chunked=chunked).body == body


def test_unbuffered_body_reaches_the_backend_as_it_comes(weir, origin):
    def answers_first_chunk(request):
        request.reply(request.read_chunk())

    client = proxy(weir, origin(answers_first_chunk, streaming=True), "proxy_request_buffering off;").connect()
    client.send(b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n")
    assert client.response().text == "first"


@pytest.mark.parametrize("buffering", ["on", "off"])
def test_cut_body_is_not_presented_as_complete(weir, origin, buffering):
    bodies = []

    def keeps_whole_bodies(request):
        try:
            bodies.append(request.read_body())
        except ConnectionError:
            return

    server = proxy(weir, origin(keeps_whole_bodies, streaming=True), f"proxy_request_buffering {buffering};")
    client = server.connect()
    client.send(b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n")
    client.half_close()
    assert client.closed()
    assert " 400 " in server.wait_lines("logs/access.log", 1)[0]
    assert bodies == []


@pytest.mark.any_engine
def test_method_and_body_can_be_replaced(weir, origin):
    backend = origin()
    proxy(weir, backend, "proxy_method PUT; proxy_set_body 'was $request_body';").post("/", b"this")
    assert (backend.requests[0].method, backend.requests[0].text) == ("PUT", "was this")


@pytest.mark.any_engine
def test_allow_upstream_sees_the_address(weir, origin):
    backend = origin(replies("secret"))
    server = weir(f"""map $upstream_last_addr $allowed {{ {backend} 0; default 1; }}
        server {{ listen @port; location / {{ proxy_pass http://{backend}; proxy_allow_upstream $allowed; }} }}""")
    assert server.get("/").status == 403
    assert backend.requests == []
