"""How packets find their connection: across loops, addresses, reloads, upgrades and restarts."""

import hashlib
import os
import threading
from signal import SIGQUIT, SIGUSR2

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from harness import wait_until
from harness.http3 import Http3

pytestmark = [pytest.mark.modules("http_v3", "http_rewrite")]

CONTENT = bytes(range(256)) * 1000


@pytest.mark.threads
@pytest.mark.parametrize("first, second", [("", ""), ("reuseport", "reuseport")])
def test_a_client_that_moves_finds_its_loop(weir, site, h3, first, second):
    server = weir(site("return 200 $remote_addr;", f"@port {first}") + site("server_name b;", f"@port {second}"),
                  main="worker_processes 4;")
    connection = h3(server)
    connection.wait(lambda: connection.new_token)
    for number in range(2, 5):
        connection.move(f"127.0.0.{number}")
        connection.send(b"\1", size=1200)
        wait_until(lambda: connection.request().text == f"127.0.0.{number}", "the new address to be validated")


@pytest.mark.parametrize("listen, host", [("0.0.0.0:@port", "127.0.0.7"),
                                          pytest.param("[::]:@port", "::1", marks=pytest.mark.ipv6)])
def test_replies_leave_from_the_address_that_was_asked(weir, site, h3, listen, host):
    server = weir(site("quic_retry on; return 200 $server_addr;", listen))
    assert h3(server, host=host).request().text == host


def test_a_connection_sees_a_reload(weir, site, h3):
    server = weir(site("return 200 old;"))
    connection = h3(server)
    assert connection.request().text == "old"
    server.reload(site("return 200 new;"))
    assert connection.request().text == "new"
    server.reload(site("return 200 elsewhere;", "@port2"))
    assert (connection.goaway(), connection.closed()) == (8, 0x100)


@pytest.mark.threads
@pytest.mark.parametrize("change", ["upgrade", "fewer loops"])
def test_a_download_finishes_under_the_old_worker(weir, site, origin, h3, change):
    release = threading.Event()

    def pauses(request):
        request.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(CONTENT) + CONTENT[:1000])
        release.wait()
        request.send(CONTENT[1000:])

    def config(name):
        return site(f"location / {{ return 200 {name}; }} location /file {{ proxy_pass http://{backend}; }}")

    backend = origin(pauses)
    server = weir(config("old"), main="worker_processes 3;")
    downloads = [h3(server) for _ in range(3)]
    for connection in downloads:
        connection.start("/file")
        connection.wait(lambda: connection.so_far(0).status)
    if change == "upgrade":
        old = server.pid
        server.configure(config("new"))
        server.signal(SIGUSR2)
        wait_until(lambda: server.pid not in (None, old), "the new master")
        server.wait_log("using the .* event method", count=2)
        os.kill(old, SIGQUIT)
    else:
        server.reload(config("new"), main="worker_processes 1;")
    assert [connection.goaway() for connection in downloads] == [4] * 3
    # The test's client sends nothing twice, so each of these shows that no datagram was lost between the workers.
    assert {h3(server).request().text for _ in range(8)} == {"new"}
    release.set()
    for connection in downloads:
        assert connection.response(0).body == CONTENT
        assert connection.closed() == 0x100


@pytest.mark.any_engine
def test_a_restarted_server_resets_by_a_rotated_secret(weir, site, h3):
    old, new = "20" + "ab" * 67, "40" + "cd" * 67
    server = weir(site("quic_secret_file secrets; quic_server_id 0a0b0c0d; return 204;"), files={"secrets": old})
    connection = h3(server)
    connection.request()
    key = hashlib.sha512(bytes.fromhex(old)).digest()[:16]
    assert connection.peer_id[0] >> 5 == 1
    assert Cipher(algorithms.AES(key), modes.ECB()).decryptor().update(connection.peer_id[4:])[:4] == b"\n\v\f\r"

    server.kill()
    server.write("secrets", f"# the first one seals\r\n{new}\r\n\r\n{old}\r\n")
    server.start()
    connection.move()
    connection.start()
    connection.wait(lambda: connection.was_reset)
    assert h3(server).peer_id[0] >> 5 == 2


def test_a_first_packet_that_changes_loops_keeps_its_address(weir, site, h3):
    class Misdirected(Http3):
        """Begins with an ID that names the other loop than the last connection's."""

        def _begin(self):
            self.peer_id = last.peer_id[:3] + bytes([last.peer_id[3] ^ 1]) + last.peer_id[4:]
            super()._begin()

    server = weir(site("return 200 any;", "0.0.0.0:@port reuseport") + site("return 200 exact;", "@port reuseport"),
                  main="worker_processes 2;")
    last = h3(server)
    for _ in range(10):
        last = h3(server, Misdirected)
        assert last.request().text == "exact"
