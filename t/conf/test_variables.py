"""Variables, captures and default directories in a running server."""

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite", "map")]


def test_set_on_built_in_and_prefixed_variables(weir):
    server = weir("""server { listen @port;
        location /set { set $http_x_a new; set $args b=2; return 200 "$http_x_a $args $arg_b"; }
        location /read { return 200 $http_x_a; } }""")
    assert server.get("/set?b=1", {"X-A": "old"}).text == "new b=2 2"
    assert server.get("/read", {"X-A": "old"}).text == "old"


def test_a_fixed_variable_cannot_be_declared_again(weir):
    output = weir.refuses("server { set $host a;\n location ~ (?<uri>.) { } }")
    assert 'the duplicate "host" variable' in output and 'the duplicate "uri" variable' in output


def test_a_map_wins_over_set_and_may_follow_its_use(weir):
    server = weir("""
        server { listen @port; location /set { set $v set; return 200 $v; } location / { return 200 $V; } }
        map $uri $v { default mapped; }""")
    assert [server.get(path).text for path in ("/set", "/")] == ["set", "mapped"]


def test_captures(weir):
    server = weir(r"""
        map $uri $plain { ~plain yes; }
        server { listen @port;
            location ~ ^/named/(?<first>\w)(?<never>!)?(\w) { return 200 "$first|$never|$3|${1}0|$10|$9"; }
            location ~ ^/plain/(\w) { return 200 "$1|$plain|$1"; } }""")
    assert server.get("/named/ab").text == "a||b|a0|a0|"
    assert server.get("/plain/a").text == "a|yes|"


def test_a_variable_that_depends_on_itself_is_logged_and_empty(weir):
    server = weir("""
        map $uri $loop { volatile; default "x$loop$loop"; }
        server { listen @port; return 200 "[$loop]$uri"; }""")
    assert server.get("/a").text == "[]/a"
    server.wait_log('cycle while evaluating variable "loop"')
