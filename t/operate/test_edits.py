"""Changing a group's servers through /config/, and keeping the changes in a state file."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from harness import replies, wait_until

pytestmark = [pytest.mark.modules("http_api", "http_prometheus", "http_dashboard"), pytest.mark.any_engine]

A, B, C = "127.0.0.1:9001", "127.0.0.1:9002", "127.0.0.1:9003"
STATE = "state state/app.state;"


def site(group):
    return f"upstream app {{ {group} }} server {{ listen @port; location / {{ proxy_pass http://app; }} }}"


def answers(server):
    return {server.get().text for _ in range(4)}


def test_servers_are_added_drained_and_removed(operated, origin):
    a, b = origin(replies("a")), origin(replies("b"))
    server = operated(site(f"server {a} sid=a; sticky cookie id;"))
    api = server.api
    added = api.write("PUT", b, {})
    assert (added.status, added.json()["success"]) == (201, "Created")
    assert answers(server) == {"a", "b"}

    assert api.write("PATCH", a, {"down": "drain"}).status == 200
    assert api.status(f"http/upstreams/app/peers/{a}/state") == "draining"
    assert answers(server) == {"b"} and server.get("/", {"Cookie": "id=a"}).text == "a"
    assert api.write("PATCH", a, {"down": False}).status == 200
    assert answers(server) == {"a", "b"}

    assert api.write("DELETE", b).json()["success"] == "Deleted"
    assert answers(server) == {"a"}
    assert api.write("DELETE", b).status == api.write("PATCH", b, {}).status == 404
    server.wait_log(f'live edit of "{b}" in upstream "app": The server has been removed')


def test_put_replaces_patch_merges_and_a_field_has_its_own_path(operated):
    api = operated(site(f"server {A} weight=2 fail_timeout=3s;")).api
    assert api.servers() == {A: {"weight": 2, "fail_timeout": 3}}
    api.write("PATCH", A, {"max_conns": 5, "weight": None, "slow_start": "1500ms"})
    assert api.servers(A) == {"max_conns": 5, "fail_timeout": 3, "slow_start": "1500ms"}
    api.write("PUT", f"{A}/weight", 4)
    assert api.write("DELETE", f"{A}/max_conns").json()["success"] == "Reset"
    assert api.servers(A) == {"weight": 4, "fail_timeout": 3, "slow_start": "1500ms"}
    api.write("PUT", A, {"drain": True})
    assert api.servers(A) == {"drain": True, "down": "drain"}
    everything = api.servers(f"{A}?defaults=on")
    assert (everything["weight"], everything["max_fails"], everything["backup"]) == (1, 1, False)
    assert api.write("PUT", A, everything).status == 200
    assert api.servers(A) == {"drain": True, "down": "drain"}


def test_a_unix_socket_and_a_name_can_be_added(operated, origin, scratch):
    from harness.dns import NameServer

    local, named = origin(replies("u"), unix=scratch.dir / "app.sock"), origin(replies("n"))
    server = operated(f"resolver {NameServer(origin, 'app.test. 60 A 127.0.0.1')} ipv6=off;" + site("zone app 64k;"))
    for address in (local, f"app.test:{named.port}"):
        assert server.api.write("PUT", address, {}).status == 201
    wait_until(lambda: answers(server) == {"u", "n"}, "both to answer")
    assert server.api.write("PUT", f"{local}/weight", 3).status == 200
    assert server.api.servers(local) == {"weight": 3}
    assert server.api.status(f"http/upstreams/app/peers/{local}/weight") == 3


def test_a_bad_write_names_its_fault_and_changes_nothing(operated):
    server = operated(site(f"hash $uri; server {A} weight=2; {STATE}"))
    for address, body, status, field in [
        (A, {"max_conns": 1, "weight": 0}, 400, "weight"),
        (A, {"weight": "2"}, 400, "weight"),
        (A, {"weight": 1.5}, 400, "weight"),
        (A, {"weight": -1}, 400, "weight"),
        (A, {"max_fails": 2 ** 40}, 400, "max_fails"),
        (A, {"wieght": 2}, 400, "wieght"),
        (A, {"down": "maybe"}, 400, "down"),
        (A, {"backup": 1}, 400, "backup"),
        (A, {"fail_timeout": "soon"}, 400, "fail_timeout"),
        (A, {"sid": "a;\nserver 127.0.0.1:1"}, 400, "sid"),
        (A, {"service": "http"}, 400, "service"),
        (A, {"slow_start": 5}, 409, None),
        (A, [], 400, None),
        (A, b"", 400, None),
        (A, b'{"weight": 3', 400, None),
        (A, b'{"weight": 3, "weight": 4}', 400, None),
        (A, b'{"sid": "\xff"}', 400, None),
        (A, b"[" * 60000, 400, None),
        (A, b" " * 70000 + b"{}", 413, None),
        (f"{A}/colour", 1, 404, None),
        ("127.0.0.1:99999", {}, 400, None),
        ("a%20b:80", {}, 400, None),
        ("", {}, 405, None),
    ]:
        response = server.api.write("PUT", address, body)
        assert (response.status, response.json().get("field")) == (status, field), (body, response.text)
    assert server.api.servers() == {A: {"weight": 2}}
    assert os.listdir(server.dir / "state") == []


def test_a_page_from_elsewhere_cannot_write(operated):
    api = operated(site(f"server {A};")).api
    for headers, status in [
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": None}, 415),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "http://localhost:81"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ]:
        assert api.write("PUT", B, {}, headers).status == status, headers
    assert api.write("DELETE", A, headers={"Origin": "http://other.test"}).status == 403
    assert api.write("POST", B, {}).status == api.write("OPTIONS", B).status == 405
    assert api.servers() == {A: {}}
    own = {"Origin": "http://localhost", "Sec-Fetch-Site": "same-origin",
           "Content-Type": "application/json; charset=utf-8"}
    assert api.write("PUT", B, {}, own).status == 201


def test_without_write_the_api_only_reads(weir):
    server = weir(f"upstream app {{ server {A}; }} server {{ listen @port; location /c/ {{ api /config/; }} }}")
    refused = server.request("DELETE", f"/c/http/upstreams/app/servers/{A}")
    assert refused.status == 405 and '"write"' in refused.json()["description"]
    assert server.get("/c/http/upstreams/app/servers").json() == {A: {}}


@pytest.mark.parametrize("listen, location, warns", [
    ("0.0.0.0:@port", "api /config/ write;", True),
    ("0.0.0.0:@port", "api /config/ write; allow 10.0.0.0/8; deny all;", False),
    ("0.0.0.0:@port", "api /config/;", False),
    ("@port", "api /config/ write;", False),
])
def test_writes_that_strangers_can_reach_are_warned_of(weir, listen, location, warns):
    result = weir.check(f"server {{ listen {listen}; location /config/ {{ {location} }} }}")
    assert result.ok and ("beyond loopback" in result.output) == warns


def edit_three_ways(api):
    assert api.write("PATCH", A, {"weight": 5, "sid": "a 100% #b"}).status == 200
    assert api.write("DELETE", B).status == 200
    assert api.write("PUT", C, {"backup": True, "fall": 0}).status == 201
    return api.servers()


def test_edits_outlive_a_reload_unless_their_line_changes(operated):
    server = operated(site(f"server {A}; server {B}; server {B};"))
    edited = edit_three_ways(server.api)
    assert server.rewrite(site(f"least_conn; server {A}; server {B}; server {B};")).ok
    assert server.api.servers() == edited
    assert server.rewrite(site(f"server {A} weight=2; server {B};")).ok
    assert server.api.servers() == {A: {"weight": 2}, C: edited[C]}


def test_a_state_file_keeps_edits_through_crashes_and_restarts(operated):
    server = operated(site(f"server {A}; server {B}; {STATE}"))
    edited = edit_three_ways(server.api)
    server.allow("exited on signal 9")
    server.worker.kill()
    server.wait_log("exited on signal 9")
    assert server.api.servers() == edited
    server.kill()
    server.start()
    assert server.api.servers() == edited
    assert os.listdir(server.dir / "state") == ["app.state"]


def test_an_edit_that_the_configuration_overruled_does_not_come_back(operated):
    server = operated(site(f"server {A}; {STATE}"))
    server.api.write("PATCH", A, {"down": True})
    assert server.rewrite(site(f"server {A} weight=2; {STATE}")).ok
    assert server.rewrite(site(f"server {A}; {STATE}")).ok
    assert server.api.servers() == {A: {}}


def test_edits_made_before_there_was_a_state_file_are_saved(operated):
    server = operated(site(f"server {A};"))
    server.api.write("PUT", B, {})
    assert server.rewrite(site(f"server {A}; {STATE}")).ok
    server.restart()
    assert set(server.api.servers()) == {A, B}


def test_a_version_1_file_opens_whole_and_is_written_the_same(operated):
    sample = (Path(__file__).parent / "version1.state").read_bytes()
    lines = f"server {A} weight=2 max_fails=3 fail_timeout=5s; server {B} backup sid=b;"
    server = operated(site(lines + STATE), files={"state/app.state": sample})
    assert server.api.servers() == {
        A: {"weight": 5, "max_fails": 3, "fail_timeout": 5, "sid": "a 100%"},
        C: {"max_conns": 9, "slow_start": 30, "drain": True, "down": "drain", "proto": "http/1.1"}}
    server.api.write("PATCH", C, {})
    assert server.read("state/app.state").encode() == sample


def test_a_plain_list_of_servers_is_a_state_file_too(operated):
    server = operated(site(STATE),
                      files={"state/app.state": f"server {A} weight=2 fail_timeout=3s;\r\nserver {B} down;"})
    assert server.api.servers() == {A: {"weight": 2, "fail_timeout": 3}, B: {"down": True}}
    server.reload(files={"state/app.state": f"server {C};\n"})
    assert server.api.servers() == {C: {}}
    server.reload(files={"state/app.state": ""})
    assert server.api.servers() == {}


@pytest.mark.parametrize("content, complaint", [
    ("version 2;\nend;\n", "a version that this weir does not know in line 1"),
    (f"version 1;\nserver {A};\n", "cut short"),
    (f"version 1;\nserver {A} secret=1;\nend;\n", "invalid parameter in line 2"),
    ("secret\n", 'no ";" in line 1'),
])
def test_a_damaged_file_stops_the_load_and_is_not_quoted(weir, content, complaint):
    output = weir.refuses(site(STATE), files={"state/app.state": content})
    assert complaint in output and "secret" not in output


def test_two_groups_cannot_share_a_file(weir):
    assert "already belongs" in weir.refuses(f"upstream a {{ {STATE} }} upstream b {{ {STATE} }}")


@pytest.mark.parametrize("obstacle", ["no directory", "a directory in its place"])
def test_an_edit_that_cannot_be_saved_is_not_made(operated, obstacle):
    server = operated(site(f"server {A}; {STATE}"))
    if obstacle == "no directory":
        (server.dir / "state").rmdir()
    else:
        (server.dir / "state/app.state").mkdir()
    for response in (server.api.write("PUT", B, {}), server.api.write("DELETE", A)):
        assert response.status == 500 and "app.state" in response.json()["description"]
    assert server.api.servers() == {A: {}}


@pytest.mark.root
def test_a_directory_that_exists_is_not_given_to_the_worker(weir, scratch):
    (scratch.dir / "etc").mkdir(0o755)
    server = weir(site(f"server {A}; state {scratch.dir}/etc/app.state;"))
    server.wait_log("live edits will be refused")
    assert (scratch.dir / "etc").stat().st_uid == 0


@pytest.mark.threads
def test_edits_at_the_same_time_are_all_kept(operated):
    server = operated(site(f"server {A}; {STATE}"), main="worker_processes 2;")
    changes = [{"weight": 2}, {"max_conns": 3}, {"max_fails": 4}, {"sid": "s"}]
    writes = [("PATCH", A, change) for change in changes] + [("PUT", f"127.0.0.2:{port}", {}) for port in range(1, 9)]
    with ThreadPoolExecutor(6) as pool:
        reloaded = pool.submit(server.reload)
        assert all(response.status < 300 for response in pool.map(lambda write: server.api.write(*write), writes))
        reloaded.result()
    server.restart()
    servers = server.api.servers()
    assert len(servers) == 9 and servers[A] == {"weight": 2, "max_conns": 3, "max_fails": 4, "sid": "s"}


@pytest.mark.modules("stream_proxy")
def test_a_stream_group_takes_edits_too(operated, origin):
    a, b = origin(replies("a")), origin(replies("b"))
    server = operated(stream=f"upstream app {{ server {a}; {STATE} }} server {{ listen @port; proxy_pass app; }}")
    assert server.api.write("PUT", "127.0.0.1", {}, realm="stream").status == 400
    assert server.api.write("PUT", b, {"proto": "h2"}, realm="stream").json()["field"] == "proto"
    assert server.api.write("PUT", b, {}).status == 404
    assert server.api.write("PUT", b, {}, realm="stream").status == 201
    assert server.api.write("DELETE", a, realm="stream").status == 200
    server.restart()
    assert answers(server) == {"b"} and server.api.servers(realm="stream") == {str(b): {}}


@pytest.mark.parametrize("version", [pytest.param(2, marks=pytest.mark.modules("ssl", "http_v2")),
                                     pytest.param(3, marks=pytest.mark.modules("http_v3"))])
def test_writes_and_zones_work_over_later_protocols(operated, certs, version):
    import pycurl

    server = operated(f"""upstream app {{ server {A}; }}
        server {{ listen @port {"quic" if version == 3 else "ssl; http2 on"}; {certs()} status_zone site;
                  location / {{ api /config/http/upstreams/app/servers/ write; }} }}""")
    own = f"https://127.0.0.1:{server.port}"
    with closing(pycurl.Curl()) as client:
        for option, value in {"URL": f"{own}/{B}", "CUSTOMREQUEST": "PUT", "POSTFIELDS": "{}", "PROXY": "",
                              "HTTP_VERSION": {2: 4, 3: 31}[version], "SSL_VERIFYPEER": 0, "SSL_VERIFYHOST": 0}.items():
            client.setopt(getattr(pycurl, option), value)
        for origin, outcome in (("https://other.test", "CrossOrigin"), (own, "Created")):
            client.setopt(pycurl.HTTPHEADER, ["Content-Type: application/json", f"Origin: {origin}"])
            assert outcome in client.perform_rs()
        server.api.wait("http/server_zones/site/responses", {"201": 1, "403": 1})
    assert server.api.status("http/server_zones/site/ssl/handshaked") == 1


def test_an_edit_that_a_reload_overtakes_goes_to_the_new_state_file(operated):
    server = operated(site(f"server {A};"))
    client = server.connect(server.port9)
    client.send(f"PUT /config/http/upstreams/app/servers/{B} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n"
                "Content-Type: application/json\r\nContent-Length: 2\r\n\r\n")
    assert client.read_head().status == 100
    assert server.rewrite(site(f"server {A}; {STATE}")).ok
    client.send("{}")
    assert client.response().status == 201
    client.close()
    server.restart()
    assert server.api.servers() == {A: {}, B: {}}
