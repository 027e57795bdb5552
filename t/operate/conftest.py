import json
import re

import pytest

from harness import wait_until

OPERATING = """
    location /status/ { api /status/; }
    location /config/ { api /config/ write; }
    location = /metrics { prometheus all; }
    location /dashboard/ { dashboard; }"""


class Api:
    """A server's API, which listens on @port9."""

    def __init__(self, server):
        self.server = server

    def get(self, path):
        response = self.server.get(path, port=self.server.port9)
        assert response.status == 200, response.text
        return response

    def status(self, path=""):
        return self.get("/status/" + path).json()

    def wait(self, path, value):
        """A request is counted just after its response has gone."""
        wait_until(lambda: self.server.get("/status/" + path, port=self.server.port9).json() == value,
                   f"{path} to be {value}")

    def servers(self, query="", realm="http"):
        return self.get(f"/config/{realm}/upstreams/app/servers/{query}").json()

    def write(self, method, address, body=None, headers=None, realm="http"):
        if body is not None:
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            headers = {"Content-Type": "application/json", **(headers or {})}
        return self.server.request(method, f"/config/{realm}/upstreams/app/servers/{address}", body, headers,
                                   port=self.server.port9)

    def metrics(self):
        return {name: float(value) for name, value in re.findall(r"(?m)^(weir_.*) (\S+)$", self.get("/metrics").text)}


@pytest.fixture
def operated(weir):
    """Like `weir`, with one more server that has the API; the result has `api`, and `rewrite` to reload it."""
    def with_api(http):
        return f"{http}\nserver {{ listen @port9; {OPERATING} }}"

    def start(http="", **options):
        server = weir(with_api(http), **options)
        server.api = Api(server)
        server.rewrite = lambda http: server.try_reload(with_api(http))
        return server

    return start
