"""tunnel_pass, forward_proxy and proxy_via_proxy. Every target is an origin that the test has started."""

import base64

import pytest
from harness import http2, replies
from harness.dns import NameServer

pytestmark = [pytest.mark.modules("http_tunnel", "http_forward_proxy", "http_via_proxy")]

USERS = {"users": "ann:{PLAIN}secret\n"}
AUTH = "auth_basic proxy; auth_basic_user_file @dir/users;"
ANN = {"Proxy-Authorization": "Basic " + base64.b64encode(b"ann:secret").decode()}


def echo(connection):
    while data := connection.socket.recv(65536):
        connection.send(data)
    connection.send(b"bye")


def ask_tunnel(server, target, headers="", early=""):
    client = server.connect()
    client.send(f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{headers}\r\n{early}")
    return client, client.read_head()


def test_tunnel_carries_both_ways_and_passes_a_half_close(weir, origin):
    client, head = ask_tunnel(weir("server { listen @port; tunnel_pass; }"), origin.tcp(echo), early="early")
    assert head.status == 200 and "Transfer-Encoding" not in head.headers and "Content-Length" not in head.headers
    assert client.read(5) == b"early"
    for _ in range(20):
        client.send(b"x" * 60000)
        assert client.read(60000) == b"x" * 60000
    client.half_close()
    assert client.read_all() == b"bye"


@pytest.mark.modules("http_v2")
def test_tunnel_on_http2(weir, origin):
    client = http2.Client(weir("server { listen @port; http2 on; tunnel_pass; }").connect())
    pseudo = {":authority": str(origin.tcp(echo)), ":scheme": None, ":path": None}
    stream = client.begin(method="CONNECT", end=False, pseudo=pseudo)
    client.send_data(stream, b"hello", end=True)
    assert (client.finish(stream).status, stream.text) == (200, "hellobye")


def test_tunnel_resolves_names_and_reports_a_refusal(weir, origin):
    backend, names = origin.tcp(echo), NameServer(origin, "app.test. 60 IN A 127.0.0.1")
    server = weir(f"server {{ listen @port; resolver {names} ipv6=off; tunnel_pass; }}")
    assert ask_tunnel(server, f"app.test:{backend.port}")[1].status == 200
    assert ask_tunnel(server, origin.down())[1].status == 502


def test_both_are_off_unless_configured(weir, origin):
    backend = origin()
    server = weir("server { listen @port; location / { return 200 local; } }")
    assert ask_tunnel(server, backend)[1].status == 405
    assert server.get(f"http://{backend}/").text == "local"
    assert backend.connections == []


def test_a_host_called_unix_is_no_socket(weir, origin, scratch):
    server = weir(f"server {{ listen @port; tunnel_pass; forward_proxy on; resolver {NameServer(origin)}; }}",
                  main=f"working_directory {scratch.dir};")
    private = origin(unix=scratch.dir / "80")
    assert ask_tunnel(server, "unix:80")[1].status == 400
    assert server.get("http://unix:80/").status == 400
    assert private.connections == []


@pytest.mark.modules("http_auth_basic")
def test_proxy_authentication(weir, origin):
    backend = origin()
    server = weir(f"server {{ listen @port; {AUTH} tunnel_pass; forward_proxy on; }}", files=USERS)
    for refused in (ask_tunnel(server, backend)[1], server.get(f"http://{backend}/")):
        assert (refused.status, refused.headers["Proxy-Authenticate"]) == (407, 'Basic realm="proxy"')
    assert backend.connections == []
    assert ask_tunnel(server, backend, f"Proxy-Authorization: {ANN['Proxy-Authorization']}\r\n")[1].status == 200
    assert server.get(f"http://{backend}/", {**ANN, "Authorization": "mine"}).status == 200
    assert "Proxy-Authorization" not in backend.requests[0].headers
    assert backend.requests[0].headers["Authorization"] == "mine"


@pytest.mark.modules("access")
def test_an_error_page_opens_no_way_round_a_refusal(weir, origin):
    backend = origin()
    server = weir("""server { listen @port; tunnel_pass; forward_proxy on; deny all; error_page 403 @sorry;
                              location @sorry { allow all; root @dir; } }""")
    assert ask_tunnel(server, backend)[1].status != 200
    assert server.get(f"http://{backend}/").status != 200
    assert backend.connections == []


def test_absolute_targets_go_to_their_origin(weir, origin):
    backend = origin(replies("far", 302, {"Server": "theirs", "Location": "/next", "X-Accel-Redirect": "/own"}))
    server = weir("server { listen @port; forward_proxy on; root @dir; }", files={"own": "near"})
    response = server.post(f"http://{backend}/a%20b?c", b"data", {"Proxy-Connection": "keep-alive"})
    assert (response.text, response.headers["Server"], response.headers["Location"]) == ("far", "theirs", "/next")
    request, = backend.requests
    assert (request.target, request.headers["Host"], request.body) == ("/a%20b?c", str(backend), b"data")
    assert "Proxy-Connection" not in request.headers
    assert server.get("/own").text == "near"
    assert server.get(f"ftp://{backend}/").status == 400


@pytest.mark.modules("ssl")
def test_an_https_target_is_fetched_with_tls(weir, origin, certs):
    backend = origin(tls=certs.server(certs()))
    assert weir("server { listen @port; forward_proxy; }").get(f"https://{backend}/").text == "ok"


def test_chain_hands_requests_and_tunnels_to_the_next_proxy(weir, origin):
    backend = origin()
    parent = weir("server { listen @port; tunnel_pass; forward_proxy on; add_header X-By parent; }")
    server = weir(f"server {{ listen @port; forward_proxy chain; location / {{ proxy_pass http://{parent}; }} }}")
    assert server.get(f"http://{backend}/x").headers["X-By"] == "parent"
    assert ask_tunnel(server, backend)[0].get("/y").text == "ok"
    assert [request.target for request in backend.requests] == ["/x", "/y"]
    assert server.get("/").status == 400


@pytest.mark.modules("ssl", "http_v2", "http_auth_basic")
@pytest.mark.parametrize("scheme, version", [("http", "1.1"), ("https", "1.1"), ("http", "2"), ("https", "2")])
def test_backends_are_reached_through_a_proxy(weir, certs, scheme, version):
    far = weir(f"server {{ listen @port {'ssl' * (scheme == 'https')}; {certs()} http2 on; return 200 $connection; }}")
    parent = weir(f"log_format r $request; server {{ listen @port; {AUTH} tunnel_pass; access_log seen r early; }}",
                  files=USERS)
    server = weir(f"""upstream far {{ server {far}; }}
        server {{ listen @port; proxy_http_version {version};
            location / {{ proxy_via_proxy http://ann:%73ecret@{parent}; proxy_pass {scheme}://far; }}
            location /wrong {{ proxy_via_proxy http://ann:guess@{parent}; proxy_pass {scheme}://far; }} }}""")
    first, second = server.get("/"), server.get("/")
    assert first.status == 200 and first.text == second.text
    assert parent.wait_lines("seen", 1) == [f"CONNECT {far} HTTP/1.1"]
    assert server.get("/wrong").status == 502
    server.wait_log("refused the tunnel with status 407")


@pytest.mark.parametrize("answer", [b"nonsense\r\n\r\n", b"HTTP/1.1 200 OK\r\n" + b"a: b\r\n" * 2000, b""])
def test_a_proxy_that_answers_badly_is_a_502(weir, origin, answer):
    def parent(connection):
        connection.read_until(b"\r\n\r\n")
        connection.send(answer)
    server = weir(f"server {{ listen @port; location / {{ proxy_via_proxy http://{origin.tcp(parent)};"
                  f"proxy_pass http://{origin()}; }} }}")
    assert server.get("/").status == 502


@pytest.mark.any_engine
@pytest.mark.modules("access", "http_auth_basic", "http_routes_api")
@pytest.mark.parametrize("directive", ["tunnel_pass;", "forward_proxy on;", "location / { routes_api r; }"])
def test_the_check_warns_of_an_open_proxy(weir, directive):
    def warns(listen, rule):
        result = weir.check(f"routes r {{ backend 127.0.0.1,@port2; }}"
                            f"server {{ listen {listen}; {directive} {rule} }}")
        assert result.ok, result
        return "reachable from beyond loopback" in result.output
    assert warns("*:@port", "") and warns("*:@port", "allow 10.0.0.0/8;") and warns("*:@port", "allow all; deny all;")
    assert not any([warns("@port", ""), warns("*:@port", "allow 10.0.0.0/8; deny all;"), warns("*:@port", AUTH)])


@pytest.mark.any_engine
@pytest.mark.modules("http_routes_api")
@pytest.mark.parametrize("inside, warns", [
    ("forward_proxy; deny all; location /open { allow all; }", True),
    ("forward_proxy; deny all; location /open { allow all; forward_proxy off; }", False),
    ("forward_proxy; deny all; location /open { allow all; return 204; }", False),
    ("location / { forward_proxy; limit_except GET { deny all; } }", True),
    ("location / { routes_api r; limit_except GET { deny all; } }", False),
    ("location / { routes_api r; limit_except GET post { deny all; } }", True)])
def test_the_check_sees_a_gap_in_the_rules(weir, inside, warns):
    result = weir.check(f"routes r {{ backend 127.0.0.1,@port2; }} server {{ listen *:@port; {inside} }}")
    assert result.ok and ("reachable from beyond loopback" in result.output) == warns
