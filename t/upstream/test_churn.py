"""State that loops share, while reloads, DNS answers and probe verdicts all change it under load."""

import concurrent.futures
import threading

import pytest

from harness import replies, wait_until

pytestmark = [pytest.mark.threads, pytest.mark.modules(
    "http_upstream_probe", "upstream_sticky", "upstream_hash", "upstream_ip_hash", "upstream_least_conn",
    "upstream_least_time", "upstream_random")]

METHODS = ["least_conn;", "hash $arg_key consistent;", "least_time header inflight;", "random two;", "ip_hash;",
           "hash $arg_key;", ""]


def test_no_request_fails_while_everything_changes(weir, origin, dns):
    def answer(request):
        request.reply("ok", headers={"X-Session": request.query})

    steady = origin(answer)
    origin(answer, host="127.0.0.2", port=steady.port)
    fickle, dead = origin(answer), origin.down()
    names = dns("app.test. 0 A 127.0.0.1")

    def http(turn):
        return f"""access_log off; resolver {names} valid=20ms ipv6=off status_zone=dns;
            upstream app {{
                server app.test:{steady.port} resolve max_conns=1;
                server {fickle} max_conns=1 weight={turn + 1} max_fails=0;
                server {dead} fall=1 rise={turn % 2 + 1}; max_backoff 20ms;
                {METHODS[turn]} queue 100;
                sticky learn create=$upstream_http_x_session lookup=$args zone=sessions:{4 + turn % 2}k;
            }}
            server {{
                listen @port; keepalive_requests 1000000;
                location / {{ proxy_pass http://app; proxy_next_upstream error http_503;
                              upstream_probe p interval=30ms timeout=1m; }}
                location /name {{ proxy_pass http://app.test:{steady.port}$uri; }}
            }}"""

    server = weir(http(0), main="worker_processes 2;")
    statuses, is_over = [], threading.Event()

    def load(path):
        with server.connect() as connection:
            while not is_over.is_set():
                statuses.append(connection.get(f"{path}?key={len(statuses) % 40}").status)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        clients = [pool.submit(load, path) for path in ("/", "/", "/", "/", "/name")]
        try:
            for turn in range(1, len(METHODS)):
                names.zone = f"app.test. 0 A 127.0.0.{turn % 2 + 1}"
                fickle.handler = replies(status=503) if turn % 2 else answer
                server.reload(http(turn))
                server.wait_log(f"(is unhealthy|healthy again): {fickle}", count=turn)
                goal = len(statuses) + 30
                wait_until(lambda: len(statuses) >= goal, "more answers")
        finally:
            is_over.set()
        for client in clients:
            client.result()
    assert set(statuses) == {200}
