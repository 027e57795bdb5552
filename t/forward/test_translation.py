"""weir --from-nghttpx: every option is known, and its output is a configuration that weir accepts."""

import re

import pytest
from harness import WEIR, run

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("from_nghttpx")]

BASE = "frontend=127.0.0.1,@port;no-tls\nbackend=127.0.0.1,@port2\n"


def directives(result):
    assert result.ok, result
    return {line.strip() for line in result.stdout.splitlines()}


@pytest.fixture
def accepted(weir):
    def check(result):
        assert result.ok, result
        checked = weir.check(whole=result.stdout.encode())
        assert checked.ok and "[warn]" not in checked.output, checked
        return directives(result)
    return check


def test_every_option_of_the_installed_nghttpx_is_known(translate):
    names = set(re.findall(r"^  (?:-\w, )?--([a-z0-9-]+)", run(["nghttpx", "--help"]).stdout, re.MULTILINE))
    assert len(names) > 150
    assert "unknown option" not in translate("".join(f"{name}=0\n" for name in names - {"include"})).stderr


@pytest.mark.modules("ssl", "http_v2", "http_mruby", "connection_rate", "geo")
def test_a_configuration_with_most_options_loads(translate, accepted, certs):
    own, rsa, other = certs(), certs(key="rsa"), certs("other.test", names=["other.test", "*.other.test"])
    flags = ("verify-client verify-client-tolerate-expired no-ocsp tls-no-postpone-early-data errorlog-syslog "
             "frontend-http2-optimize-window-size accesslog-write-early host-rewrite ignore-per-pattern-mruby-error "
             "tls-ktls")
    lines = accepted(translate("".join(f"{flag}=yes\n" for flag in flags.split()) + f"""
        frontend=127.0.0.1,@port;proxyproto
        frontend=127.0.0.1,@port2;api
        frontend=unix:front.sock;no-tls
        backend=127.0.0.1,@port3;;tls;proto=h2;mruby=a.rb
        backend=unix:back.sock;/u/
        include=more.conf
        private-key-file={own.key}
        certificate-file={own.cert}
        subcert={rsa.key}:{rsa.cert}
        subcert={other.key}:{other.cert}
        verify-client-cacert={certs.ca.cert}
        client-cert-file={own.cert}
        client-private-key-file={own.key}
        tls-ticket-key-file=ticket.key
        tls-session-cache-memcached=127.0.0.1,@port4;tls
        tls-session-cache-memcached-address-family=IPv4
        tls-min-proto-version=tlsv1.3
        backend-http-proxy-uri=http://a:b@127.0.0.1:@port4
        backend-address-family=IPv4
        backend-read-timeout=90
        frontend-http2-decoder-dynamic-table-size=8K
        frontend-http2-dump-request-header=dump
        read-rate=1M
        worker-write-rate=2M
        worker-write-burst=1024
        padding=16
        fastopen=8
        mruby-file=a.rb
        error-page=*=page.html
        accesslog-file=access.log
        accesslog-format=$method ${{path}}x $tls_sni $backend_host:$backend_port $alpn $http_a_b $time_iso8601 5$
        """, **{"a.rb": "class A; def on_req(env); end; end; A.new", "ticket.key": b"k" * 48,
                "more.conf": "workers=3\r\n"}))
    assert lines >= {
        "worker_processes 3;", "proxy_read_timeout 90s;", "ssl_protocols TLSv1.3;", "connection_rate read=1m;",
        "worker_rate write=2m:1k;", "server_name *.other.test other.test;", "http2_table_size decoder=8k;",
        "proxy_http2_settings_timeout 10s;", "proxy_http2_cookie_crumbling on;", "http2_cipher_block_list on;",
        "proxy_ssl_verify on;", "ssl_early_data on;", "ssl_conf_command Options KTLS;",
        "proxy_ssl_conf_command Options KTLS;",
        'log_format nghttpx "$request_method ${request_target}x $ssl_server_name $upstream_last_server_name:'
        '$upstream_last_port $request_alpn $http_a_b $time_iso8601_ms 5${dollar}";'}


@pytest.mark.modules("ssl", "http_v2")
def test_options_of_the_older_manuals(translate, accepted, scratch):
    result = translate("""frontend=127.0.0.1,@port
        backend=127.0.0.1,@port2
        client-proxy=yes
        accept-proxy-protocol=yes
        backend-tls-sni-field=a.test
        backend-ipv4=yes
        frontend-http2-window-bits=20
        http2-max-concurrent-streams=7
        backend-http1-connections-per-host=3
        frontend-read-timeout=5
        tls-proto-list=TLSv1.2
        npn-list=h2,spdy/3.1
        backend-http2-connections-per-worker=2""")
    assert accepted(result) >= {
        f'backend "127.0.0.1,{scratch.port2};;proto=h2;tls;sni=a.test";', "forward_proxy chain;", "family ipv4;",
        f"listen 127.0.0.1:{scratch.port} proxy_protocol backlog=65536;", "http2_window 1048575 65535;",
        "http2_max_concurrent_streams 7;", "proxy_max_conns per_host=3;", "client_header_timeout 5s;",
        "proxy_ssl_protocols TLSv1.2;"}
    assert "spdy/3.1" in result.stderr and "connections-per-worker" in result.stderr


def test_http3_options(translate, certs):
    own = certs()
    assert directives(translate(f"""frontend=127.0.0.1,@port;quic
        backend=127.0.0.1,@port2
        private-key-file={own.key}
        certificate-file={own.cert}
        no-ocsp=yes
        no-quic-bpf=yes
        frontend-quic-require-token=yes
        frontend-quic-congestion-controller=bbr
        frontend-quic-initial-rtt=100ms
        quic-server-id=01020304""")) >= {"quic_retry on;", "quic_congestion bbr;", "http3_window 256k 1m;"}


def test_the_settings_timeout_is_known_as_nghttpx_and_as_its_manual_spell_it(translate):
    for word in ("settings", "setting"):
        assert "http2_settings_timeout 3s;" in directives(translate(BASE + f"frontend-http2-{word}-timeout=3"))


@pytest.mark.modules("ssl")
def test_certificates_for_the_same_names_in_any_order_share_a_server(translate, accepted, certs):
    own, rsa = certs("a.test", names=["a.test", "b.test"]), certs("b.test", names=["b.test", "a.test"], key="rsa")
    result = translate(f"""frontend=127.0.0.1,@port
        private-key-file={own.key}
        certificate-file={own.cert}
        subcert={rsa.key}:{rsa.cert}
        no-ocsp=yes""")
    assert f"ssl_certificate {rsa.cert};" in accepted(result) and result.stdout.count("server {") == 1


@pytest.mark.parametrize("line", ["server-name=off", "frontend-http2-idle-timeout=0"])
def test_a_value_that_weir_would_take_otherwise_is_reported(translate, line):
    result = translate(BASE + line)
    assert f'"{line.split("=")[0]}" is not carried over' in result.stderr
    assert "keepalive_timeout 1m;" in directives(result)


def test_what_is_left_behind_is_reported_with_its_line(translate):
    result = translate(BASE + "wokers=2\nfrontend-write-timeout=1\nstream-write-timeout=2\n")
    assert 'unknown option "wokers" (did you mean "workers"?)' in result.stderr and "nghttpx.conf:3" in result.stderr
    assert '# Warning: "stream-write-timeout" is not carried over' in result.stdout


@pytest.mark.parametrize("line", [
    "workers=many", "backend=nonsense", "frontend=127.0.0.1,1;fast", "log-level=loud", "error-page=200=x", "workers",
    "include=missing.conf", "include=nghttpx.conf", "add-request-header=no colon", "frontend-http2-window-bits=99",
    "server-name=${env:HOME}", "altsvc=h2", "add-forwarded=who"])
def test_a_bad_line_is_an_error_and_nothing_is_printed(translate, line):
    result = translate(BASE + line)
    assert (result.returncode, result.stdout) == (1, "") and "nghttpx.conf:3" in result.stderr


def test_the_command_takes_one_readable_file(scratch):
    assert "takes one file" in run([WEIR, "--from-nghttpx"], check=False).stderr
    assert "cannot read" in run([WEIR, "--from-nghttpx", scratch.dir], check=False).stderr
