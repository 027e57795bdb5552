"""How long HTTP/2 connections and streams last: timeouts, keepalive limits, reloads and shutdown."""

import signal
import threading

import pytest
from harness.http2 import HEADERS, NO_ERROR, PROTOCOL_ERROR, SETTINGS_TIMEOUT, WINDOW, Client

pytestmark = [pytest.mark.modules("http_v2", "http_rewrite")]


def test_an_idle_connection_is_told_to_go_away(site):
    client = site("keepalive_timeout 100ms; return 200;").client()
    client.get()
    assert client.wait_goaway() == NO_ERROR and client.connection.closed()


@pytest.mark.any_engine
def test_keepalive_requests_ends_the_connection_after_the_last_response(site):
    client = site("keepalive_requests 2; return 200 $connection_requests;").client()
    assert [client.get().text for _ in range(2)] == ["1", "2"]
    assert client.until(lambda: client.goaway) == (3, NO_ERROR) and client.connection.closed()


@pytest.mark.any_engine
@pytest.mark.limit("time to acknowledge HTTP/2 SETTINGS")
def test_settings_must_be_acknowledged(site):
    assert site("http2_settings_timeout 100ms;").client(acknowledges=False).wait_goaway() == SETTINGS_TIMEOUT


@pytest.mark.any_engine
def test_stalled_streams_time_out_and_the_connection_goes_on(site, origin):
    server = site(f"""client_body_timeout 100ms; send_timeout 100ms; location /empty {{ return 204; }}
        location /up {{ proxy_pass http://{origin()}; }}""", files={"f": "content"})
    client = server.client({WINDOW: 0})
    upload, download = client.begin("/up", "POST", end=False), client.begin("/f")
    assert (client.finish(upload).reset, client.finish(download).reset) == (PROTOCOL_ERROR, PROTOCOL_ERROR)
    assert client.get("/empty").status == 204


@pytest.mark.any_engine
def test_a_header_block_that_never_ends_does_not_keep_the_connection(site):
    server = site("client_header_timeout 300ms; keepalive_timeout 100ms;")
    client = server.client()
    client.send(HEADERS, 0, 1, b"\x82")
    assert client.wait_goaway() == NO_ERROR and client.connection.closed()


@pytest.mark.modules("ssl")
def test_a_connection_and_its_streams_survive_a_reload(weir, origin, certs):
    release = threading.Event()

    def slow(request):
        release.wait()
        request.reply("slow")
    backend = origin(slow)

    def config(text):
        return f"""server {{ listen @port ssl; http2 on; {certs()} location / {{ return 200 {text}; }}
                             location /slow {{ proxy_pass http://{backend}; }} }}"""
    server = weir(config("old"))
    client = Client(server.connect(tls=certs.client(alpn=["h2"])))
    pending = client.begin("/slow")
    backend.wait_requests()
    server.reload(config("new"))
    assert client.get().text == "new"
    release.set()
    assert client.finish(pending).text == "slow" and client.goaway is None


def test_a_reload_that_turns_http2_off_sends_clients_away(site):
    server = site("return 200;")
    client = server.client()
    client.get()
    server.reload("server { listen @port; }")
    assert client.begin() and client.wait_goaway() == NO_ERROR and client.goaway[0] == 1


def test_quitting_says_goaway_and_finishes_open_streams(site):
    server = site("", files={"f": "content"})
    idle, busy = server.client(), server.client({WINDOW: 0})
    idle.get("/f")
    stream = busy.begin("/f")
    busy.until(lambda: stream.headers)
    server.signal(signal.SIGQUIT)
    assert (idle.wait_goaway(), busy.wait_goaway()) == (NO_ERROR, NO_ERROR)
    busy.widen(stream, 100)
    assert busy.finish(stream).text == "content"
    for client in idle, busy:
        assert client.connection.closed()
        client.connection.close()
    server.wait_exit()
