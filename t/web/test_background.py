"""mirror and post_action."""
import pytest
from harness import hangs


@pytest.mark.modules("http_mirror")
def test_mirrors_get_copies_and_delay_nobody(weir, origin):
    app, shadow = origin(), origin(hangs)
    server = weir(f"""server {{ listen @port; mirror /one; mirror /two;
        location / {{ proxy_pass http://{app}; }}
        location /bare {{ mirror /one; mirror_request_body off; proxy_pass http://{app}; }}
        location /off {{ mirror off; proxy_pass http://{app}; }}
        location ~ ^/(one|two) {{ internal; proxy_pass http://{shadow}; }} }}""")
    connection = server.connect()
    large = b"x" * 100_000
    assert [connection.post(path, large).text for path in ("/off", "/?a", "/bare?b")] == ["ok"] * 3
    shadow.wait_requests(3)
    assert sorted((copy.method, copy.target, len(copy.body)) for copy in shadow.requests) == [
        ("POST", "/one?a", 100_000), ("POST", "/one?b", 0), ("POST", "/two?a", 100_000)]
    assert [request.body for request in app.requests] == [large] * 3
    shadow.stop()


@pytest.mark.modules("http_post_action")
def test_post_action_reports_after_the_response(weir, origin):
    counter = origin()
    server = weir(f"""server {{ listen @port;
        proxy_set_header X-Report "$request_uri $status $body_bytes_sent $request_completion";
        location /a {{ post_action /count; }}
        location /b {{ post_action @count; }}
        location /count {{ internal; proxy_pass http://{counter}; }}
        location @count {{ proxy_pass http://{counter}; }} }}""", files={"html/a": "12345", "html/b": "1"})
    assert server.get("/a?x").text == "12345"
    counter.wait_requests(1)
    assert server.get("/b?y").text == "1"
    counter.wait_requests(2)
    assert [(request.target, request.headers["X-Report"]) for request in counter.requests] == [
        ("/count", "/a?x 200 5 OK"), ("/b?y", "/b?y 200 1 OK")]
