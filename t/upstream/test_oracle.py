"""Each request goes to the peer that nginx would choose."""

import pytest

from harness import connect

pytestmark = [pytest.mark.any_engine,
              pytest.mark.modules("upstream_hash", "upstream_ip_hash", "upstream_least_conn", "realip")]

METHODS = {"turns": "", "least": "least_conn;", "hash": "hash $arg_key;", "ring": "hash $arg_key consistent;",
           "client": "ip_hash;"}


def proxy_for(servers):
    groups = "".join(f"upstream {name} {{ {method} {servers} }}" for name, method in METHODS.items())
    return f"""access_log off; {groups}
        server {{
            listen @port;
            set_real_ip_from 127.0.0.1;
            location / {{ proxy_pass http://$arg_group; add_header X-Tried $upstream_addr always; }}
        }}"""


def choices(connection, group, count):
    def tried(n):
        client = f"2001:db8::{n:x}" if n % 4 == 0 else f"10.{n * 7 % 256}.{n % 256}.1"
        return connection.get(f"/?group={group}&key={f'k{n * n}' if n % 50 else ''}",
                              {"X-Real-IP": client}).headers["X-Tried"]
    return [tried(n) for n in range(count)]


@pytest.fixture
def compare(weir, daemon):
    def run(lines, groups, count):
        backend = weir("server { listen unix:@dir/socket; " +
                       "".join(f"listen 127.0.0.{n}:@port;" for n in range(1, 10)) + " return 200; }")
        http = proxy_for(lines.format(p=backend.port, socket=f"unix:{backend.dir}/socket"))
        temp = "".join(f"{kind}_temp_path @dir/temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        whole = f"daemon off; master_process off; pid @dir/pid; events {{}} http {{ {temp} {http} }}"
        nginx = daemon(["nginx", "-e", "@dir/error.log", "-c", "@dir/nginx.conf"], files={"nginx.conf": whole})
        with weir(http).connect() as ours, connect(nginx.port) as theirs:
            for group in groups:
                expected = choices(theirs, group, count)
                assert len(set(expected)) > 1
                assert choices(ours, group, count) == expected, group
    return run


def test_weights_and_down_servers(compare):
    compare("""server 127.0.0.1:{p} weight=5; server 127.0.0.2:{p}; server 127.0.0.3:{p} weight=3 down;
               server 127.0.0.4:{p} weight=11; server {socket} weight=2; server 127.0.0.5:{p} weight=7;
               server 127.0.0.6:{p} down; server 127.0.0.7:{p} weight=2; server 127.0.0.7:{p};""", METHODS, 200)


def test_nearly_all_down(compare):
    compare("server 127.0.0.1:{p}; server 127.0.0.2:{p} weight=25 down; server 127.0.0.3:{p};",
            ["hash", "ring", "client"], 150)


def test_retries_and_lost_weight(compare):
    compare("""server 127.0.0.1:{p} weight=3; server 127.0.0.10:{p} weight=40 max_fails=12 fail_timeout=1h;
               server 127.0.0.2:{p} weight=4; server 127.0.0.11:{p} weight=2 max_fails=0;""", ["turns"], 120)


def test_retries_by_key(compare):
    compare("server 127.0.0.1:{p}; server 127.0.0.10:{p} max_fails=0; server 127.0.0.2:{p} weight=2;",
            ["hash", "ring", "client"], 80)
