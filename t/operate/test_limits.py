"""The limits of status zones and live edits."""

import pytest

pytestmark = pytest.mark.any_engine

JSON = {"Content-Type": "application/json"}
SERVER = "/config/http/upstreams/app/servers/127.0.0.1:1"


@pytest.mark.limit("zones that one `status_zone`")
def test_a_variable_may_name_ten_thousand_zones(weir):
    site = "server {{ listen @port; status_zone $host zone=hosts:{}; }}"
    assert weir.check(site.format(10000)).ok
    assert "from 1 to 10000" in weir.refuses(site.format(10001))


@pytest.mark.limit("a status zone's name")
def test_a_zones_name_has_a_limit(weir, operated):
    assert "255" in weir.refuses(f"server {{ listen @port; status_zone {'a' * 256}; }}")
    server = operated(f"""server {{ listen @port; status_zone $arg_zone zone=rest:9; }}
                          server {{ listen @port2; status_zone {'a' * 255}; }}""")
    for length in (255, 256):
        server.get("/?zone=" + "b" * length)
    server.api.wait("http/server_zones/rest/requests/total", 1)
    assert set(server.api.status("http/server_zones")) == {"rest", "a" * 255, "b" * 255}


@pytest.mark.limit("the body of a live edit")
@pytest.mark.parametrize("chunked", [False, True])
def test_an_edits_body_has_a_limit(operated, chunked):
    server = operated("upstream app { server 127.0.0.1:1; }")

    def put(body):
        return server.request("PUT", SERVER, body, JSON, port=server.port9, chunked=chunked)

    assert put(b'{"weight": 2}'.ljust(65536)).status == 200
    assert put(b'{"weight": 3}'.ljust(65537)).status == 413
    deep = put(b"[" * 65536)
    assert deep.status == 400 and "maximum parsing depth" in deep.json()["description"]
    assert server.api.servers() == {"127.0.0.1:1": {"weight": 2}}
