"""Stapled OCSP responses, from a responder, a file and a command."""

import pytest

from harness import replies, wait_until

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]

GOOD = "Cert Status: good"
NONE = "OCSP response: no response sent"


def test_a_staple_is_fetched_in_the_background_and_outlives_its_responder(weir, certs, responder, s_client):
    certificate = certs(ocsp=responder.url.replace("127.0.0.1", "localhost"))
    responder.good = [certificate]
    server = weir(f"""server {{ listen @port ssl; {certificate} ssl_stapling on; ssl_stapling_verify on;
                                ssl_stapling_interval 200ms; ssl_trusted_certificate {certs.ca.cert}; }}""")
    assert NONE in s_client(server, "-status")
    wait_until(lambda: GOOD in s_client(server, "-status"), "a staple")
    responder.origin.handler = replies("", 503)
    server.wait_log("unsuccessful status line while requesting certificate status")
    server.reload()
    assert GOOD in s_client(server, "-status", "-tls1_2")


@pytest.mark.parametrize("trouble, complaint", [("revoked", 'status "revoked"'), ("forged", "OCSP_basic_verify")])
def test_startup_waits_for_the_first_attempt(weir, certs, responder, s_client, trouble, complaint):
    responder.good = [certs()]
    settings = f"""server {{ listen @port ssl; {certs()} ssl_stapling on; ssl_stapling_startup on;
                             ssl_stapling_verify on; ssl_stapling_responder {responder.url};
                             ssl_trusted_certificate {certs.ca.cert}; }}"""
    assert GOOD in s_client(weir(settings), "-status")
    if trouble == "revoked":
        responder.good, responder.revoked = [], [certs()]
    else:
        responder.signer = certs("impostor")
    server = weir(settings)
    assert NONE in s_client(server, "-status")
    server.wait_log(complaint)


def test_a_file_and_a_command(weir, certs, responder, s_client):
    responder.good = [certs()]
    server = weir.prepare(f"""{certs()} ssl_stapling on; ssl_stapling_startup on;
        ssl_trusted_certificate {certs.ca.cert};
        server {{ listen @port ssl; ssl_stapling_file response; }}
        server {{ listen @port2 ssl; ssl_stapling_command works; }}
        server {{ listen @port3 ssl; ssl_stapling_command fails; }}
        server {{ listen @port4 ssl; ssl_stapling_command missing; }}""", files={
        "response": responder.about(certs()),
        "works": f'#!/bin/sh\n[ "$*" = {certs().cert} ] && cat @dir/response\n',
        "fails": "#!/bin/sh\ncat @dir/response; exit 75\n"})
    for name in ("works", "fails"):
        (server.dir / name).chmod(0o755)
    server.start()
    assert GOOD in s_client(server, "-status")
    assert GOOD in s_client(server, "-status", port=server.port2)
    assert NONE in s_client(server, "-status", port=server.port3)
    server.wait_log("the command exited with code 75")
    server.wait_log("the command cannot be run")


def test_a_hanging_command_stalls_neither_clients_nor_the_exit(weir, certs, s_client):
    server = weir.prepare(f"""server {{ listen @port ssl; {certs()} ssl_stapling on; ssl_stapling_command hangs;
                                        ssl_trusted_certificate {certs.ca.cert}; }}""",
                          files={"hangs": "#!/bin/sh\necho started > @dir/mark; exec sleep 25\n"})
    (server.dir / "hangs").chmod(0o755)
    server.start()
    server.wait_lines("mark")
    assert NONE in s_client(server, "-status")
    command, = server.worker.children()
    server.stop()
    assert not command.is_running()
