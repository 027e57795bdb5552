"""The HTTP/2 rows of docs/limits.md, at their edges."""

import pytest
from harness import hangs
from harness.clock import StoppedClock
from harness.http2 import (CANCEL, CONTINUATION, DATA, END_HEADERS, END_STREAM, ENHANCE_YOUR_CALM, FLOW_CONTROL_ERROR,
                           FRAME_SIZE_ERROR, HEADERS, PRIORITY, PROTOCOL_ERROR, PUSH_PROMISE, RST_STREAM,
                           WINDOW, Client, frame, request_fields, words)

pytestmark = [pytest.mark.modules("http_v2", "http_rewrite"), pytest.mark.any_engine]

LARGEST_WINDOW = 2**31 - 1


@pytest.mark.limit("an HTTP/2 client's open streams")
def test_a_client_that_knows_the_stream_limit_loses_its_connection(site):
    client = site("", files={"f": "content"}).client({WINDOW: 0})
    streams = [client.begin("/f") for _ in range(128)]
    client.until(lambda: all(stream.headers for stream in streams))
    client.begin("/f")
    assert client.wait_goaway() == PROTOCOL_ERROR


@pytest.mark.limit("an HTTP/2 request's fields")
@pytest.mark.parametrize("fits, over", [([8192], [8193]), ([8000] * 4, [8000] * 4 + [1000])])
def test_fields_at_their_limits(site, fits, over):
    def send(sizes):
        block = client.encoder.encode(request_fields(headers=[("x", "y" * size) for size in sizes]), huffman=False)
        stream = client.new_stream()
        client.send(HEADERS, END_HEADERS | END_STREAM, stream.id, block)
        return stream

    client = site("return 200;").client()
    assert client.finish(send(fits)).status == 200
    send(over)
    assert client.wait_goaway() == ENHANCE_YOUR_CALM


@pytest.mark.limit("frames in one HTTP/2 header block")
def test_a_block_in_too_many_frames(site):
    def send(frames):
        stream = client.new_stream()
        client.connection.send(frame(HEADERS, END_STREAM, stream.id, client.encoder.encode(request_fields())) +
                               frame(CONTINUATION, 0, stream.id) * (frames - 2) +
                               frame(CONTINUATION, END_HEADERS, stream.id))
        return stream

    client = site("return 200;").client()
    assert client.finish(send(67)).status == 200
    send(68)
    assert client.wait_goaway() == ENHANCE_YOUR_CALM


@pytest.mark.limit("an HTTP/2 frame")
def test_only_a_clients_data_and_headers_may_be_large(site, origin, h2_backend):
    plain, backend = origin(), h2_backend()
    server = site(f"""client_max_body_size 0; http2_window 16m; location / {{ proxy_pass http://{plain}; }}
                      location /h2 {{ proxy_pass http://{backend}; proxy_http_version 2; }}""")
    client = server.client()
    client.sync()
    upload = client.begin("/", "POST", end=False)
    client.send(DATA, END_STREAM, upload.id, bytes(2**24 - 1))
    assert client.finish(upload).status == 200 and len(plain.requests[0].body) == 2**24 - 1

    download, peer = client.begin("/h2"), backend.accept()
    peer.send(HEADERS, END_HEADERS, peer.request().id, bytes(16385))
    assert (peer.wait_goaway(), client.finish(download).status) == (FRAME_SIZE_ERROR, 502)

    client.send(0x77, payload=bytes(16384))
    client.sync()
    client.send(0x77, payload=bytes(16385))
    assert client.wait_goaway() == FRAME_SIZE_ERROR


@pytest.mark.limit("an HTTP/2 backend's header block")
def test_a_backends_block_that_is_too_long(site, h2_backend):
    backend = h2_backend()
    server = site(f"location / {{ proxy_pass http://{backend}; proxy_http_version 2; }}")
    client, peer = server.connect().send_request("GET"), backend.accept()
    number, filler = peer.request().id, bytes(16384)
    peer.connection.send(frame(HEADERS, 0, number, filler) + frame(CONTINUATION, 0, number, filler) * 7)
    assert client.silent(0.05)
    peer.send(CONTINUATION, 0, number, filler)
    assert (peer.wait_goaway(), client.response().status) == (ENHANCE_YOUR_CALM, 502)


@pytest.fixture
def timeless(weir, origin):
    """A client, and the clock of its server, which refills no budget while it stands."""
    server = weir.prepare(f"""http2_max_concurrent_streams 100; server {{ listen @port; http2 on;
        location / {{ return 200; }} location /upload {{ proxy_pass http://{origin(hangs)}; }} }}""")
    clock = StoppedClock(server)
    return Client(server.connect()), clock


@pytest.mark.limit("streams that a client resets")
def test_the_budget_for_resets(timeless):
    def reset(count):
        streams = [client.new_stream() for _ in range(count)]
        client.connection.send(b"".join(client.encode(stream.id, request_fields("/upload", "POST")) +
                                        frame(RST_STREAM, 0, stream.id, words(CANCEL)) for stream in streams))

    client, clock = timeless
    reset(200)
    assert client.get().status == 200
    clock.advance(1)
    reset(1 + 33)
    client.sync()
    reset(1)
    assert client.wait_goaway() == ENHANCE_YOUR_CALM


@pytest.mark.limit("HTTP/2 frames other than DATA")
def test_the_budget_for_other_frames(timeless):
    client, clock = timeless
    priority = frame(PRIORITY, 0, 1, bytes(5))
    client.connection.send(priority * (1000 - 3))  # with SETTINGS, the acknowledgement and a PING
    client.sync()
    clock.advance(1)
    client.connection.send(priority * (100 - 1))
    client.sync()
    client.connection.send(priority)
    assert client.wait_goaway() == ENHANCE_YOUR_CALM


@pytest.mark.limit("HTTP/2 output that a peer has not read")
def test_data_waits_for_a_client_that_does_not_read(site):
    server = site("")
    with open(server.dir / "huge", "wb") as huge:
        huge.truncate(1 << 30)
    deaf = Client(server.connect(receive_buffer=4096), {WINDOW: LARGEST_WINDOW})
    deaf.widen(None, LARGEST_WINDOW - 65535)
    download = deaf.begin("/huge")
    deaf.until(lambda: download.body)
    assert server.client().get("/missing").status == 404
    deaf.reset(download)
    deaf.sync()
    assert len(download.body) < 16 << 20


@pytest.mark.limit("HTTP/2 output that a peer has not read")
def test_a_client_that_does_not_read_is_not_listened_to(weir):
    server = weir(main="worker_processes 1;", http=f"""log_format f $uri; access_log logs/access.log f;
        server {{ listen @port sndbuf=4k; http2 on; add_header Filler {"~" * 4090}; return 204; }}""")
    deaf, streams = Client(server.connect(receive_buffer=4096)), []
    for _ in range(8):
        batch = [deaf.new_stream() for _ in range(64)]
        deaf.connection.send(b"".join(deaf.encode(stream.id, request_fields("/deaf"), end=True) for stream in batch))
        streams += batch
        assert server.get("/turn").status == server.get("/turn").status == 204
    assert server.lines("logs/access.log").count("/deaf") <= 5 * 64
    deaf.decoder.decode = lambda block: []
    assert deaf.finish(streams[5 * 64]) and server.lines("logs/access.log").count("/deaf") > 5 * 64


@pytest.mark.limit("request body held for one HTTP/2 stream")
def test_a_body_beyond_the_window_ends_its_stream(site, h2_backend):
    client = site(f"location / {{ proxy_pass http://{h2_backend()}; proxy_http_version 2; "
                  "proxy_request_buffering off; }").client()
    client.sync()
    upload = client.begin("/", "POST", end=False)
    client.send_data(upload, bytes(512 << 10))
    assert client.finish(upload).reset == FLOW_CONTROL_ERROR


@pytest.mark.limit("pushes in progress")
def test_a_backends_promises_beyond_100_are_dropped(site, h2_backend):
    backend = h2_backend()
    client = site(f"""http2_max_concurrent_pushes 200; location /pushed {{ return 204; }}
        location / {{ proxy_pass http://{backend}; proxy_http_version 2; http2_push_preload on; }}""").client()
    page, peer = client.begin(), backend.accept()
    request = peer.request()
    for number in range(1, 121):
        fields = peer.encoder.encode(request_fields(f"/pushed/{number}"))
        peer.send(PUSH_PROMISE, END_HEADERS, request.id, words(2 * number) + fields)
    peer.reply(request, "page")
    assert client.finish(page).text == "page"
    assert [push.promise[":path"] for push in client.pushes] == [f"/pushed/{number}" for number in range(1, 101)]
