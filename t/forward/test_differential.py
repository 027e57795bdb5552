"""Runs nghttpx configurations on nghttpx and, translated, on weir, and compares what clients and backends see."""

import itertools
import re

import pytest
from harness import connect, http2

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("from_nghttpx", "http_v2", "ssl", "http_forward_proxy")]

REQUEST_FIELDS = ("Host", "Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Proto", "Early-Data", "X-Added", "A_b",
                  "Proxy-Authorization", "TE")
RESPONSE_FIELDS = ("Location", "Server", "Via", "Alt-Svc", "X-Added", "X-Accel-Redirect", "Allow")
SPOOFED = {"Host": "Site.test:81", "X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "ftp", "Forwarded": "for=a",
           "Via": "1.0 near", "Early-Data": "1", "X-Added": "own", "A_b": "c", "Proxy-Authorization": "x",
           "TE": "trailers"}


class Side:
    """One of the two proxies, and a record of everything that has been seen through it."""

    def __init__(self, ports, heard):
        self.ports, self.heard, self.record = ports, heard, []

    def ask(self, target="/", headers=None, method="GET", body=None, port=0, preamble="", version="1.1", **options):
        client = connect(self.ports[port], **options)
        client.send(preamble)
        client.send_request(method, target, body, headers, version=version)
        response = client.read_head()
        text = response.read_body() if method != "CONNECT" and response.status in (200, 502) else None
        client.close()
        self._note(target, response, text if response.status == 200 or b"custom" in (text or b"") else None)

    def ask_h2(self, target, port=0, tls=None, **pseudo):
        connection = connect(self.ports[port], tls=tls)
        response = http2.Client(connection).get(target, pseudo={f":{name}": value for name, value in pseudo.items()})
        connection.close()
        self._note(target, response, None)

    def _note(self, target, response, text):
        fields = [response.headers.get(name) for name in RESPONSE_FIELDS]
        seen = repr((target, response.status, text, fields, self.heard))
        self.heard.clear()
        for number, port in enumerate(self.ports):
            seen = seen.replace(f":{port}", f":PORT{number}")
        self.record.append(re.sub(r"=_\w{8}\b", "=_obfuscated", seen))


@pytest.fixture
def compare(weir, daemon, origin, translate, scratch):
    def run_both(config, scenario, **files):
        heard = []

        def backend(name):
            def handler(request):
                heard.append((name, request.method, request.target, request.body,
                              [request.headers.get_all(field) for field in REQUEST_FIELDS]))
                moved = {"Location": f"http://{request.headers['Host']}/new?x", "Via": "1.1 far", "Server": "far",
                         "X-Accel-Redirect": "/elsewhere"}
                status, fields = (302, moved) if request.path.endswith("/moved") else (200, {})
                # Or nghttpx may reuse a connection that is just closing, and answer 502.
                request.reply(name, status, {**fields, "Connection": "close"})
                if request.method == "CONNECT":
                    request.close()
            return f"127.0.0.1,{origin(handler).port}"

        backends = {name: backend(name) for name in sorted(set(re.findall(r"<(\w)>", config)))}
        config = re.sub(r"<(\w)>", lambda match: backends[match[1]], re.sub(r"\n +", "\n", config))
        config = config.replace("<down>", f"127.0.0.1,{origin.down().port}") + "\nno-ocsp=yes\n"
        scratch.write_all(files)
        config = config.replace("@files", str(scratch.dir))

        rival = daemon(["nghttpx", "--conf=@dir/nghttpx.conf", "--no-ocsp", "--single-process"],
                       files={"nghttpx.conf": config})
        server = weir.prepare()
        result = translate(server.expand(config + "pid-file=@dir/logs/weir.pid\nerrorlog-file=@dir/logs/error.log\n"))
        assert result.ok and not result.stderr, result
        server.configure(whole=result.stdout.replace("events {", f"events {{ use {server.engine};").encode())
        server.start()
        sides = [Side([each.port, each.port2, each.port3], heard) for each in (rival, server)]
        for side in sides:
            scenario(side, backends)
        assert sides[1].record == sides[0].record
        assert any("'GET'" in line for line in sides[1].record)
    return run_both


PLAIN = "frontend=127.0.0.1,@port;no-tls\n"


def everyday(side, backends=None):
    side.ask("/a//%7e%2f%3a/../c/./%41?%7e", SPOOFED)
    side.ask("/moved", SPOOFED)
    side.ask("/upload", method="POST", body=b"x" * 1500000)
    side.ask("/old", {"Host": None}, version="1.0")
    side.ask_h2("/two")


def test_defaults(compare):
    def scenario(side, backends):
        everyday(side)
        side.ask("/long", {"X-Long": "x" * 30000})
        side.ask("/many", {f"X-{number}": "1" for number in range(120)})
        side.ask("a.test:1", method="CONNECT")
    compare(PLAIN + "backend=<a>", scenario)


def test_path_patterns(compare):
    def scenario(side, backends):
        for path in ("/ /foo /foo/ /foo/x /foobar /fo /foo/bar /foo/bar/ /foo/bar/x /foo/barn /exact /exact/ /exact?q "
                     "/w /w/ /w/x /both /both/ /both/x /a:b /a%3Ab "
                     "/%66oo/ /x/../foo/ /FOO/ //foo/ /~t /s /s/ /sx").split():
            side.ask(path)
    compare(PLAIN + """backend=<a>
        backend=<b>;/foo/:/exact:/a%3Ab:/%7et
        backend=<c>;/foo*:/w/*:/both
        backend=<d>;/foo/bar/:/w/:/both/:/s*""", scenario)


def test_host_patterns(compare):
    def scenario(side, backends):
        hosts = "a.test A.TEST:81 x.a.test y.x.a.test .a.test xa.test w.a.test b.test x.b.test test other [::1]".split()
        for host, path in itertools.product(hosts, ("/", "/p", "/p/q", "/only/")):
            side.ask(path, {"Host": host})
    compare(PLAIN + """backend=<a>
        backend=<b>;A.test:*.x.a.test/p/:/only/
        backend=<c>;*.a.test:b.test/p/q
        backend=<d>;*a.test/p:w.a.test/p/:*.test/p/q""", scenario)


def test_appended_forwarding_fields(compare):
    compare(PLAIN + """backend=<a>
        add-x-forwarded-for=yes
        no-strip-incoming-x-forwarded-proto=yes
        no-strip-incoming-early-data=yes
        add-forwarded=by,for,host,proto
        forwarded-by=ip
        forwarded-for=ip
        add-request-header=x-added: costs $5 "or" \\n; {more}
        add-response-header=x-added: $host
        no-server-rewrite=yes
        no-location-rewrite=yes""", lambda side, _: (side.ask("/moved", SPOOFED), side.ask_h2("/moved")))


def test_stripped_forwarding_fields(compare):
    compare(PLAIN + """backend=<a>
        add-x-forwarded-for=yes
        strip-incoming-x-forwarded-for=yes
        no-add-x-forwarded-proto=yes
        add-forwarded=by,for
        strip-incoming-forwarded=yes
        no-via=yes
        server-name=edge one
        read-rate=100M
        read-burst=10M
        backend-connections-per-frontend=2""", everyday)


def test_host_rewriting_and_alternative_services(compare):
    compare(PLAIN + """backend=<a>
        host-rewrite=yes
        altsvc=h2,443,,,ma=60
        altsvc=h3,444,alt.test
        http2-altsvc=h3,445
        workers=2""", everyday)


def test_tls_redirects_and_routing_by_sni(compare, certs):
    own, other = certs(), certs("other.test")

    def scenario(side, backends):
        side.ask("/secure/x?y", {"Host": "A.test:81"})
        side.ask("https://a.test/")
        for port, name in itertools.product((1, 2), ("localhost", "other.test")):
            for path in ("/secure/x", "/moved"):
                side.ask(path, {"Host": "a.test"}, port=port, tls=certs.client(), sni=name)
        for scheme in ("https", "http"):
            side.ask_h2("/", 1, certs.client(alpn=["h2"]), scheme=scheme)
    compare(PLAIN + f"""frontend=127.0.0.1,@port2
        frontend=127.0.0.1,@port3;sni-fwd
        private-key-file={own.key}
        certificate-file={own.cert}
        subcert={other.key}:{other.cert}
        backend=<a>
        backend=<b>;/secure/;redirect-if-not-tls
        backend=<c>;other.test
        redirect-https-port=8443
        require-http-scheme=yes
        add-forwarded=proto""", scenario)


def test_api_and_health_monitor(compare):
    def scenario(side, backends):
        side.ask("/any", port=2)
        side.ask("/api/v1beta1/configrevision", port=1)
        side.ask("/api/v1beta1/nothing", port=1)
        side.ask("/api/v1beta1/backendconfig", port=1)
        for body in ("backend=nonsense\n", f"backend={backends['b']};/b/\n",
                     f"backend={backends['b']}\nworkers=2\nbackend={backends['a']};/b/\n"):
            side.ask("/api/v1beta1/backendconfig", method="POST", body=body, port=1)
            side.ask("/")
            side.ask("/b/")
    compare(PLAIN + """frontend=127.0.0.1,@port2;no-tls;api
        frontend=127.0.0.1,@port3;no-tls;healthmon
        backend=<a>
        backend=<b>;/b/""", scenario)


def test_forward_proxy_mode(compare):
    def scenario(side, backends):
        for target in ("http://a.test:81/x/../%7ey?z", "http://a.test/moved", "http://a.test/b/", "/local"):
            side.ask(target, SPOOFED)
        side.ask("a.test:443", {"Host": "a.test:443"}, "CONNECT")
        side.ask_h2("/two", scheme="https", authority="a.test")
    compare(PLAIN + """http2-proxy=yes
        backend=<a>
        backend=<b>;/b/
        add-forwarded=host,proto""", scenario)


def test_failures_error_pages_and_the_proxy_protocol(compare, origin):
    silent = origin(lambda request: request.connection.closed())

    def scenario(side, backends):
        for path in ("/", "/", "/", "/down", "/slow"):
            side.ask(path, preamble="PROXY TCP4 192.0.2.7 192.0.2.8 7 8\r\n")
    compare(f"""frontend=127.0.0.1,@port;no-tls;proxyproto
        backend=<down>;/:/down;fall=1
        backend=<a>
        backend=127.0.0.1,{silent.port};/slow;read-timeout=100ms
        error-page=502=@files/502.html
        add-x-forwarded-for=yes""", scenario, **{"502.html": "custom page"})


@pytest.mark.parametrize("first, second", [("502", "502"), ("*", "502"), ("*", "*")])
def test_the_first_error_page_wins(compare, first, second):
    compare(PLAIN + f"""backend=<a>
        backend=<down>;/down
        error-page={first}=@files/first
        error-page={second}=@files/second""", lambda side, _: (side.ask("/"), side.ask("/down")),
            first="custom first", second="custom second")


def test_a_timeout_of_zero_is_none(compare):
    names = "frontend-write frontend-read backend-read backend-write backend-connect".split()
    compare(PLAIN + "backend=<a>\n" + "\n".join(f"{name}-timeout=0" for name in names), everyday)


def test_tls_and_http2_backends(compare, weir, certs):
    far = weir(f"""server {{ listen @port ssl; listen @port2; http2 on; {certs()}
        return 200 "$server_protocol $ssl_server_name $http_host $http_via $http_x_forwarded_proto"; }}""")
    compare(PLAIN + f"""backend=<a>
        backend=127.0.0.1,{far.port};/h2;tls;proto=h2;sni=localhost
        backend=127.0.0.1,{far.port};/h1;tls;sni=localhost
        backend=127.0.0.1,{far.port2};/h2c;proto=h2
        insecure=yes""", lambda side, _: [side.ask(path) for path in ("/", "/h2", "/h1", "/h2c")])
