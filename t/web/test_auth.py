"""auth_basic and auth_request."""
import base64
import hashlib

import pytest
from harness import replies, run

pytestmark = [pytest.mark.any_engine]

PROTECTED = """server { listen @port; auth_basic 'the "site"'; auth_basic_user_file @dir/users;
    location /open { auth_basic off; }
    location /chosen { auth_basic_user_file @dir/html/$arg_f; } }"""


def basic(user, password, field="Authorization"):
    return {field: "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


@pytest.mark.modules("http_auth_basic")
def test_every_kind_of_hash_is_checked(weir):
    password = "correct horse: battery stäple"
    sha1 = hashlib.sha1(password.encode()).digest()
    salted = hashlib.sha1(password.encode() + b"salt").digest() + b"salt"
    users = {flag: (password, run(["openssl", "passwd", flag, password]).stdout.strip())
             for flag in ("-apr1", "-1", "-5", "-6")}
    users |= {
        "plain": ("secret", "{PLAIN}secret"),
        "sha": (password, "{SHA}" + base64.b64encode(sha1).decode()),
        "ssha": (password, "{SSHA}" + base64.b64encode(salted).decode()),
        "bcrypt": ("secret", "$2y$04$abcdefghijklmnopqrstuu2r9OfJnfCsdneAXAGHnS4UpFFP8WIrW"),
        "des": ("secret", "abNANd1rDfiNc"),
    }
    text = "".join(f"{user}:{stored}\n" for user, (_, stored) in users.items())
    server = weir(PROTECTED, files={"users": text.encode(), "html/index.html": "in"})
    for user, (right, _) in users.items():
        assert server.get("/", basic(user, right)).text == "in", user
        assert server.get("/", basic(user, "x" + right)).status == 401, user


@pytest.mark.modules("http_auth_basic")
def test_password_files_as_editors_save_them(weir):
    text = "\ufeffann:{PLAIN}a\r\n#bob:{PLAIN}b\r\n\r\nempty:\r\nlocked:*\r\nbroken\r\n"
    text += "cy:{PLAIN}c:comment\r\ndi:{PLAIN}d"
    server = weir(PROTECTED, files={"users": text.encode(), "html/index.html": "in"})
    for user, password in (("ann", "a"), ("cy", "c"), ("di", "d")):
        assert server.get("/", basic(user, password)).status == 200
    for user, password in (("#bob", "b"), ("empty", ""), ("locked", "*"), ("broken", ""), ("an", "a"), ("x\ny", "")):
        assert server.get("/", basic(user, password)).status == 401
    assert 'user "an" was not found in' in server.log and 'user "empty": password mismatch' in server.log
    assert server.get("/").headers["WWW-Authenticate"] == r'Basic realm="the \"site\""'
    assert server.get("/", {"Authorization": "Basic !"}).status == 401
    assert server.get("/", basic("ann", "a", "Proxy-Authorization")).status == 401
    assert server.get("/open").status == 404
    assert [server.get(f"/chosen?f={name}", basic("ann", "a")).status for name in ("none", "../users")] == [403, 403]


@pytest.mark.modules("http_auth_request", "http_rewrite")
def test_a_subrequest_decides(weir, origin):
    def judge(request):
        request.reply("unseen", int(request.headers["X-Verdict"]), {"WWW-Authenticate": "Token", "X-User": "ann"})

    auth, app = origin(judge), origin(replies("app"))
    server = weir(f"""server {{ listen @port;
        location / {{ auth_request /auth; auth_request_set $user $upstream_http_x_user;
                     proxy_set_header X-User $user; proxy_pass http://{app}; }}
        location /auth {{ internal; proxy_pass http://{auth}; }}
        location /cut {{ auth_request /close; }}
        location /close {{ return 444; }} }}""")
    assert server.post("/", b"body", {"X-Verdict": "200"}).text == "app"
    assert (auth.requests[0].method, auth.requests[0].body) == ("GET", b"")
    assert (app.requests[0].headers["X-User"], app.requests[0].body) == ("ann", b"body")
    answers = [server.get("/", {"X-Verdict": status}) for status in ("401", "403", "302")]
    assert [(answer.status, answer.headers.get("WWW-Authenticate")) for answer in answers] == [
        (401, "Token"), (403, None), (500, None)]
    assert server.get("/cut").status == 500
    assert len(app.requests) == 1


@pytest.mark.any_engine
@pytest.mark.modules("http_auth_basic")
def test_hashes_that_nobody_waits_for_do_not_hold_up_a_stop(weir):
    server = weir("""server { listen @port; auth_basic a; auth_basic_user_file @dir/users;
        location /ping { return 204; } }""", main="thread_pool default threads=1;",
                  files={"users": "a:$6$rounds=300000$salt$hash\n"})
    clients = [server.connect() for _ in range(300)]
    for client in clients:
        client.send_request("GET", "/", headers={"Authorization": "Basic YTpi"})
    assert server.get("/ping").status == 204
    server.stop()
    assert "left open" not in server.log


@pytest.mark.any_engine
def test_a_variable_cannot_climb_beside_a_written_climb(weir):
    server = weir("server { listen @port; auth_basic x; auth_basic_user_file html/../users/$arg_site; }",
                  files={"html/a": "a", "users/own": "u:{PLAIN}p", "upload": "u:{PLAIN}p"})
    assert [server.get(f"/a?site={site}", {"Authorization": "Basic dTpw"}).status for site in ("own", "../upload")] == [
        200, 403]
