"""The limits of forwarding and translating. A rate is shown by what has not arrived, which load cannot undo."""

import threading

import pytest
from harness import echoes, http2


@pytest.fixture
def gated(origin):
    """An origin that answers once its `gate` is set."""
    gate = threading.Event()
    backend = origin(lambda request: (gate.wait(30), request.reply(request.path)))
    backend.gate = gate
    yield backend
    gate.set()


@pytest.mark.modules("http_max_conns")
@pytest.mark.limit("requests with backends")
def test_requests_for_a_busy_host_queue_in_order(weir, origin, gated):
    server = weir(f"""server {{ listen @port; proxy_max_conns per_host=1;
        location / {{ proxy_pass http://{gated}; }} location /other {{ proxy_pass http://{origin()}; }} }}""")
    clients = [server.connect() for _ in range(4)]
    for number, client in enumerate(clients):
        client.send_request("GET", f"/{number}")
        assert server.get("/other").status == 200
    clients.pop(1).reset()
    assert server.get("/other").status == 200 and len(gated.wait_requests(1)) == len(gated.connections) == 1
    gated.gate.set()
    assert [client.response().text for client in clients] == ["/0", "/2", "/3"]
    assert [request.path for request in gated.requests] == ["/0", "/2", "/3"]


@pytest.mark.modules("http_max_conns", "http_v2")
@pytest.mark.limit("requests with backends")
def test_one_client_connection_is_capped_and_another_is_not_held_up(weir, gated):
    server = weir(f"server {{ listen @port; http2 on; proxy_max_conns per_client=2;"
                  f"location / {{ proxy_pass http://{gated}; }} }}")
    client = http2.Client(server.connect())
    streams = [client.begin(f"/{number}") for number in range(5)]
    client.sync()
    server.connect().send_request("GET", "/other")
    assert sorted(request.path for request in gated.wait_requests(3)) == ["/0", "/1", "/other"]
    gated.gate.set()
    assert [client.finish(stream).text for stream in streams] == [f"/{number}" for number in range(5)]


@pytest.mark.modules("connection_rate", "ssl")
@pytest.mark.parametrize("setting", ["connection_rate read", "connection_rate write", "worker_rate read",
                                     "worker_rate write"])
@pytest.mark.parametrize("ssl", ["", "ssl"])
def test_a_rate_loses_no_bytes(weir, origin, certs, setting, ssl):
    server = weir(f"{setting}=1m:16k; server {{ listen @port {ssl}; {certs()}"
                  f"location / {{ proxy_pass http://{origin(echoes)}; }} }}")
    body = bytes(range(256)) * 512
    assert server.post("/", body, tls=certs.client() if ssl else None).body == body


@pytest.mark.modules("connection_rate")
@pytest.mark.parametrize("directive", ["worker_rate", "connection_rate"])
@pytest.mark.limit("bytes a second of a client")
def test_reading_stops_after_the_burst(weir, directive):
    server = weir(f"{directive} read=1:4k; server {{ listen @port; client_header_timeout 1s; return 200; }}")
    client = server.connect()
    assert client.get("/", {"X-Pad": "x" * 3000}).status == 200
    client.send_request("GET", "/", headers={"X-Pad": "x" * 3000})
    server.wait_log("client timed out")


@pytest.mark.modules("connection_rate")
@pytest.mark.parametrize("directive, is_shared", [("worker_rate", True), ("connection_rate", False)])
@pytest.mark.limit("bytes a second of a client")
def test_only_a_workers_bucket_is_shared(weir, directive, is_shared):
    server = weir(f"{directive} write=1:4k; server {{ listen @port; root @dir; sendfile on; }}",
                  files={"file": "x" * 3000})
    assert len(server.get("/file").body) == 3000
    client = server.connect()
    client.send_request("GET", "/file")
    head = client.read_head()
    if is_shared:
        assert len(client.read_some()) < 3000
    else:
        assert len(head.read_body()) == 3000
    client.reset()


@pytest.mark.limit("the answer of a `proxy_via_proxy` proxy")
@pytest.mark.parametrize("size, status", [(8192, 200), (8193, 502)])
def test_a_proxys_answer_has_a_limit(weir, origin, size, status):
    def parent(connection):
        connection.read_until(b"\r\n\r\n")
        connection.send(b"HTTP/1.1 200 OK\r\na: ".ljust(size - 4, b"b") + b"\r\n\r\n")
        if status == 200:
            connection.read_until(b"\r\n\r\n")
            connection.send(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        else:
            connection.closed()
    server = weir(f"server {{ listen @port; location / {{ proxy_via_proxy http://{origin.tcp(parent)};"
                  f"proxy_pass http://{origin()}; }} }}")
    assert server.get("/").status == status


@pytest.mark.any_engine
@pytest.mark.modules("from_nghttpx")
@pytest.mark.limit("a file for `--from-nghttpx`", megabytes=400)
def test_a_translation_reads_so_much_and_so_deep(weir):
    chain = {f"{number}.conf": f"include={number + 1}.conf" for number in range(17)}
    server = weir.prepare(files={**chain, "17.conf": "workers=7"})
    assert "worker_processes 7;" in server.run("--from-nghttpx", "1.conf").stdout
    assert "nested too deeply" in server.run("--from-nghttpx", "0.conf").stderr
    assert "File too large" in server.run("--from-nghttpx", "/dev/zero").stderr
