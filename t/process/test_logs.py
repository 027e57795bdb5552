"""The error log, syslog, and reopening."""

import json
import re
import socket
from signal import SIGUSR1

import pytest

from harness import wait_until

pytestmark = [pytest.mark.any_engine]


def test_the_format_of_a_line(weir):
    server = weir("server { listen @port; server_name site; }")
    server.get("/a%0Ab")
    assert re.fullmatch(r'\d{4}/\d\d/\d\d \d\d:\d\d:\d\d \[error\] \d+#\d+: \*\d+ open\(\) ".*/a\\x0Ab" failed '
                        r'\(2: No such file or directory\), client: 127.0.0.1, server: site, '
                        r'request: "GET /a%0Ab HTTP/1.1", host: "localhost"', server.wait_log(r"\[error\]"), re.I)


def test_each_destination_has_its_level(weir):
    server = weir("""server { listen @port; location /own {
        error_log logs/info.log info; error_log logs/crit.log crit; error_log stderr; error_log memory:64; } }""")
    server.get("/own")
    server.get("/inherited")
    server.wait_log("/inherited")
    assert "/own" in server.read("logs/info.log") and "/own" in server.stderr
    assert server.read("logs/crit.log") == "" and "/own" not in server.log


def test_json(weir):
    server = weir("server { listen @port; error_log logs/json.log format=json; }")
    server.get('/a"b%0A%ff')
    record = json.loads(server.wait_lines("logs/json.log")[0])
    assert '/a"b\n' in record["msg"]
    assert (record["level"], record["errno"], record["client"]) == ("error", 2, "127.0.0.1")
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}[+-]\d\d:\d\d", record["timestamp"])


def test_debug_connection(weir, says):
    server = weir(says("a"), events="debug_connection 127.0.0.2;", log_level="error")
    server.get()
    server.get(source="127.0.0.2")
    assert "client: 127.0.0.2" in server.wait_log(r"\[debug\]")
    assert "client: 127.0.0.1" not in server.log


def test_syslog_over_udp(weir, origin):
    collector = origin.udp(lambda datagram: None)
    server = weir(f"""server {{ listen @port;
        error_log syslog:server={collector},facility=user,tag=errors;
        access_log syslog:server={collector},severity=notice,nohostname; }}""")
    server.get("/missing")
    wait_until(lambda: len(collector.datagrams) == 2, "two messages")
    error, access = (datagram.decode() for datagram in collector.datagrams)
    date = r"\w{3} [ \d]\d \d\d:\d\d:\d\d"
    assert re.fullmatch(rf"<11>{date} {re.escape(socket.gethostname().lower())} errors: .*\[error\].*missing.*", error)
    assert re.fullmatch(rf'<189>{date} nginx: 127.0.0.1 .* 404 .*"', access)


def test_a_syslog_that_does_not_read_holds_nothing_up(weir, scratch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as collector:
        collector.bind(str(scratch.dir / "log"))
        (scratch.dir / "log").chmod(0o666)
        server = weir(f"server {{ listen @port; error_log syslog:server=unix:{scratch.dir}/log; }}")
        connection = server.connect()
        assert {connection.get("/missing").status for _ in range(600)} == {404}
        assert b"missing" in collector.recv(4096)


@pytest.mark.threads
def test_reopening(weir, says):
    server = weir("access_log logs/access.log combined buffer=64k;" + says("a"), main="worker_processes 2;")
    server.get("/before")
    for name in ("access", "error"):
        (server.dir / f"logs/{name}.log").rename(server.dir / f"logs/{name}.old")
    assert server.run("-s", "reopen").ok
    server.wait_log("logs reopened")
    server.get("/after")
    server.stop()
    assert "/before" in server.read("logs/access.old") and "/after" not in server.read("logs/access.old")
    assert "/after" in server.read("logs/access.log")


def test_reopening_reaches_a_replaced_configuration(weir, held):
    server = weir(held.site("a", "access_log logs/old.log;"))
    busy = held.begin(server)
    server.reload(held.site("a"))
    (server.dir / "logs/old.log").rename(server.dir / "logs/rotated.log")
    server.signal(SIGUSR1)
    server.wait_log("logs reopened")
    held.release()
    busy.response()
    server.wait_log("/held", "logs/old.log")
    assert server.read("logs/rotated.log") == ""


def test_a_log_that_cannot_be_reopened_stays_open(weir, says):
    server = weir("access_log own/access.log;" + says("a"), files={"own/": ""})
    (server.dir / "own").rename(server.dir / "moved")
    server.signal(SIGUSR1)
    server.wait_log("logs reopened")
    assert 'own/access.log" failed (2' in server.log
    server.get("/after")
    server.wait_log("/after", "moved/access.log")
