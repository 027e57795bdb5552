"""Kernel TLS: the offload where the kernel has it, and otherwise the fallback."""

import random
from pathlib import Path

import pytest

from harness import echoes

pytestmark = [pytest.mark.modules("ssl")]

BODY = random.Random(1).randbytes(700000)


def offloads():
    """How many sockets have the kernel encrypt for them now; None if it cannot."""
    if "tls" not in Path("/proc/sys/net/ipv4/tcp_available_ulp").read_text().split():
        return None
    counters = dict(line.split() for line in Path("/proc/net/tls_stat").read_text().splitlines())
    return int(counters["TlsCurrTxSw"]) + int(counters["TlsCurrTxDevice"])


def assert_offloaded_if_possible():
    count = offloads()
    assert count is None or count > 0


@pytest.fixture
def server(weir, certs):
    return weir(f"""
        ssl_conf_command Options KTLS;
        server {{ listen @port ssl; listen @port2 ssl sndbuf=8k; {certs()} sendfile on; root @dir; }}""",
                files={"file": BODY})


@pytest.mark.parametrize("version", ["TLSv1_2", "TLSv1_3"])
def test_files_arrive_and_sessions_resume(server, client, version):
    context, session = client(version), None
    for resumes in (False, True):
        with server.connect(receive_buffer=8192).start_tls(context, None, session) as connection:
            assert connection.get("/file").body == BODY
            assert_offloaded_if_possible()
            assert connection.get("/file", {"Range": "bytes=5-9"}).body == BODY[5:10]
            assert connection.socket.session_reused == resumes
            session = connection.socket.session


def test_a_file_passes_a_send_buffer_smaller_than_a_record(server, client):
    assert server.get("/file", port=server.port2, tls=client()).body == BODY


def test_a_cipher_that_the_kernel_lacks_stays_in_user_space(server, client):
    context = client("TLSv1_2")
    context.set_ciphers("ECDHE-ECDSA-AES128-SHA256")
    assert server.get("/file", tls=context).body == BODY
    assert "[warn]" not in server.check().output


def test_a_response_ends_with_close_notify(server, s_client):
    assert "\nclosed\n" in s_client(server, request="HEAD /file HTTP/1.0\r\n\r\n")


def test_requests_reach_a_backend(weir, origin, certs):
    def handler(request):
        assert_offloaded_if_possible()
        echoes(request)

    backend = origin(handler, tls=certs.server(certs()))
    server = weir(f"""
        proxy_ssl_conf_command Options KTLS;
        server {{ listen @port; location / {{ proxy_pass https://{backend}; }} }}""")
    assert server.post("/", BODY).body == BODY
