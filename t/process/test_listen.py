"""Listening addresses, server names, limits on clients, and the PROXY protocol."""

import os
import socket
import struct
import subprocess
import sys

import pytest

from harness import wait_until

V2 = b"\r\n\r\n\0\r\nQUIT\n"
REQUEST = b"GET / HTTP/1.0\r\n\r\n"


def named(names, text, listen="@port"):
    return f'server {{ listen {listen}; server_name {names}; return 200 "{text}"; }}'


@pytest.mark.any_engine
def test_the_order_of_server_names(weir):
    server = weir(named("first", "first") + named("~^(?<who>\\w+)\\.EXAMPLE\\.(.+)$", "regex $who $2") +
                  named("www.example.*", "trailing") + named("*.example.com", "leading") +
                  named("*.b.example.com", "longer") + named("WWW.example.com", "exact $server_name") +
                  named(".dot.test", "dot $server_name") + named('""', "unnamed") +
                  named("last", "default", "@port default_server"))
    for host, text in {"www.example.com": "exact www.example.com", "a.example.com": "leading",
                       "a.b.example.com": "longer", "www.example.org": "trailing", "Mail.example.org": "regex mail org",
                       "dot.test": "dot dot.test", "a.dot.test": "dot dot.test", "other": "default"}.items():
        assert server.get("/", {"Host": host}).text == text
    assert server.raw(REQUEST).text == "unnamed"


@pytest.mark.any_engine
def test_many_servers(weir):
    sites = "".join(named(f"s{number}.test", number) for number in range(2000))
    server = weir("server_names_hash_max_size 1; server_names_hash_bucket_size 1;" + sites)
    assert server.get("/", {"Host": "s1999.test"}).text == "1999"


@pytest.mark.any_engine
@pytest.mark.parametrize("http, complaint", [
    ("server { listen @port; listen @port; }", "a duplicate listen 127.0.0.1:"),
    ("server { listen @port default_server; }" * 2, "a duplicate default server for"),
    ("server { listen @port backlog=1; } server { listen @port backlog=2; }", "duplicate listen options for"),
    ("server { listen 127.0.0.1:20-10; }", "invalid port range"),
    ("server { listen 127.0.0.1:; }", "invalid port"),
    ("server { listen @port so_keepalive=::; }", 'invalid parameter "so_keepalive=::"'),
    ("server { listen @port udp; }", 'invalid parameter "udp"'),
    ("server { listen @port quic proxy_protocol; }", '"proxy_protocol" parameter is incompatible with "quic"'),
    ("server { listen unix:@dir/missing/s.sock; }", "failed (2: No such file"),
    ("server { listen @port; server_name *a; }", 'server name "*a" is invalid'),
    (named("a.*.b", "") + named("c", ""), 'invalid server name or wildcard "a.*.b"'),
])
def test_bad_listeners(weir, http, complaint):
    assert complaint in weir.refuses(http)


@pytest.mark.any_engine
def test_repeats_that_are_harmless(weir):
    result = weir.check(named("a", "", "@port reuseport") + named("a", "", "@port reuseport backlog=9"))
    assert result.ok and 'conflicting server name "a" on 127.0.0.1:' in result.stderr


@pytest.mark.any_engine
def test_socket_options_follow_a_reload(weir, says):
    server = weir(says("a", "@port backlog=77 so_keepalive=30m::10 deferred fastopen=5 rcvbuf=32k sndbuf=32k"))

    def socket_status():
        return subprocess.check_output(["ss", "-Hltnm", f"sport = :{server.port}"], text=True)

    assert server.get().text == "a"
    assert socket_status().split()[2] == "77" and "rb65536" in socket_status()
    server.reload(says("a", "@port backlog=88"))
    assert socket_status().split()[2] == "88"


@pytest.mark.ipv6
def test_ipv6(weir, says):
    server = weir(says("$server_addr $remote_addr", "[::1]:@port"))
    assert server.get(host="::1").text == "::1 ::1"


WILDCARD_CLIENT = """
import http.client, shutil, subprocess, sys
def ask(connection):
    connection.request("GET", "/")
    print(connection.getresponse().read().decode())
command = sys.argv[1:]
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
subprocess.run(command, check=True)
kept = http.client.HTTPConnection("127.0.0.2", 80, timeout=30)
ask(kept)
for name in ("second.conf", "first.conf"):
    shutil.copy(name, "site.conf")
    subprocess.run([*command, "-s", "reload"], check=True)
    ask(kept)
    if name == "second.conf":
        for host in ("127.0.0.1", "127.0.0.3"):
            ask(http.client.HTTPConnection(host, 80, timeout=30))
"""


@pytest.mark.root
@pytest.mark.modules("http_rewrite")
def test_a_wildcard_address_comes_and_goes(weir, says):
    """In a network namespace, where every address is loopback."""
    isolated = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip("cannot make namespaces")
    first = says("first", "127.0.0.2:80")
    second = says("three", "127.0.0.3:80") + 'server { return 200 "any $server_addr"; }'
    server = weir.prepare("include site.conf;", main="daemon on;",
                          files={"site.conf": first, "first.conf": first, "second.conf": second})
    output = subprocess.check_output([*isolated, sys.executable, "-c", WILDCARD_CLIENT, *server.command()],
                                     cwd=server.dir, text=True, timeout=60)
    os.unlink(server.dir / "logs/weir.pid")
    assert output.splitlines() == ["first", "any 127.0.0.2", "any 127.0.0.1", "three", "first"]


@pytest.mark.threads
def test_loops_share_the_clients_of_one_socket(weir, says):
    server = weir(says("a"), main="worker_processes 2;", log_level="debug")
    for _ in range(20):
        server.connect().get("/")
    assert server.log.count("on loop 0") >= 8 and server.log.count("on loop 1") >= 8


@pytest.mark.limit("clients of each loop")
def test_an_idle_client_makes_way(weir, held):
    server = weir(held.site("a"), events="worker_connections 2;")
    server.allow("2 worker_connections are not enough")
    idle = server.connect()
    idle.get("/")
    first = held.begin(server)
    second = held.begin(server)
    assert idle.closed()
    assert server.connect().closed()
    server.wait_log(r"\[alert\].*2 worker_connections are not enough")
    held.release()
    assert first.response().text == second.response().text == "released"


@pytest.mark.no_sanitizer
@pytest.mark.limit("descriptors")
def test_running_out_of_descriptors_passes(weir, says):
    server = weir(says("a"), main="worker_rlimit_nofile 32;", events="accept_error_delay 10ms;")
    waiting = [server.connect() for _ in range(100)]
    server.wait_log(r"accept4\(\) on .* failed \(24: Too many open files\)")
    for connection in waiting:
        connection.close()
    assert server.get().text == "a"


@pytest.mark.no_sanitizer
@pytest.mark.limit("descriptors")
def test_idle_clients_give_up_their_descriptors(weir, says):
    server = weir(says("a"), main="worker_rlimit_nofile 32;", events="accept_error_delay 10ms;")
    assert {server.connect().get("/").text for _ in range(40)} == {"a"}
    server.wait_log("descriptors have run out")


def tlv(kind, value):
    return struct.pack(">BH", kind, len(value)) + value


def version_two(body, command=0x21, family=0x11):
    return V2 + struct.pack(">BBH", command, family, len(body)) + body


ADDRESSES = socket.inet_aton("192.0.2.1") + socket.inet_aton("192.0.2.2") + struct.pack(">HH", 11, 22)
SHOW = ("$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_addr $proxy_protocol_server_port "
        "$proxy_protocol_tlv_alpn $proxy_protocol_tlv_0xe0 $proxy_protocol_tlv_ssl_verify $proxy_protocol_tlv_ssl_cn")


def test_proxy_protocol_headers(weir, says):
    server = weir(says(SHOW, "@port proxy_protocol"))
    tlvs = tlv(1, b"h2") + tlv(0xe0, b"own") + tlv(0x20, struct.pack(">BI", 1, 7) + tlv(0x22, b"name"))
    for header, text in {
        b"PROXY TCP4 192.0.2.1 192.0.2.2 11 22\r\n": "192.0.2.1 11 192.0.2.2 22",
        b"PROXY TCP6 2001:db8::1 2001:db8::2 11 22\r\n": "2001:db8::1 11 2001:db8::2 22",
        b"PROXY UNKNOWN anything\r\n": "",
        version_two(ADDRESSES + tlvs): "192.0.2.1 11 192.0.2.2 22 h2 own 7 name",
        version_two(ADDRESSES + b"\x01\xff\xffcut short"): "192.0.2.1 11 192.0.2.2 22",
        version_two(b"", command=0x20, family=0): "",
    }.items():
        assert server.raw(header + REQUEST).text.strip() == text
        in_pieces = server.connect()
        for byte in header:
            in_pieces.send(bytes([byte]))
        assert in_pieces.get("/").text.strip() == text


def test_broken_proxy_protocol_headers(weir, says):
    server = weir(says("a", "@port proxy_protocol"))
    broken = [b"", b"PROXY TCP4 192.0.2.1 192.0.2.2 11\r\n", b"PROXY TCP4 192.0.2.1 192.0.2.2 11 70000\r\n",
              b"PROXY TCP4 name 192.0.2.2 11 22\r\n", b"PROXY TCP4 192.0.2.1 192.0.2.2 11 22\n", b"PROXY " + b"x" * 200,
              version_two(ADDRESSES[:8]), version_two(ADDRESSES, command=0x31)]
    for header in broken:
        connection = server.connect()
        connection.send(header + REQUEST)
        assert connection.closed(), header
    wait_until(lambda: server.log.count("[error]") == len(broken), "a line for each")
