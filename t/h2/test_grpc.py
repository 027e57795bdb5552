"""grpc_pass between a real gRPC client and server."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from harness import TIMEOUT

pytestmark = [pytest.mark.modules("http_grpc")]


class Service:
    def __init__(self):
        self.started, self.over = threading.Event(), threading.Event()

    def echo(self, request, context):
        metadata = dict(context.invocation_metadata())
        context.set_trailing_metadata([("seen", f"{metadata.get('x-from')} {metadata.get('x-added')}")])
        if request == b"fail":
            context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
        return request

    def count(self, request, _):
        return (b"%d" % number * 1000 for number in range(int(request)))

    def total(self, requests, _):
        return b"%d" % sum(map(len, requests))

    def chat(self, requests, _):
        return (request.upper() for request in requests)

    def wait(self, _, context):
        if not context.add_callback(self.over.set):
            self.over.set()
        self.started.set()
        self.over.wait(TIMEOUT)
        return b""


@pytest.fixture
def service(certs):
    service, certificate = Service(), certs()
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("t", {
        "echo": grpc.unary_unary_rpc_method_handler(service.echo),
        "count": grpc.unary_stream_rpc_method_handler(service.count),
        "total": grpc.stream_unary_rpc_method_handler(service.total),
        "chat": grpc.stream_stream_rpc_method_handler(service.chat),
        "wait": grpc.unary_unary_rpc_method_handler(service.wait)})])
    service.port = server.add_insecure_port("127.0.0.1:0")
    service.tls_port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials(
        [(certificate.key.read_bytes(), certificate.cert.read_bytes())]))
    server.start()
    yield service
    server.stop(0).wait()


def open_channel(server):
    return grpc.insecure_channel(f"127.0.0.1:{server.port}", [("grpc.enable_http_proxy", 0)])


@pytest.fixture
def server(site, service):
    return site(f"""client_max_body_size 0; grpc_set_header X-Added 1;
                    location / {{ grpc_pass 127.0.0.1:{service.port}; }}""")


@pytest.fixture
def channel(server):
    with open_channel(server) as channel:
        yield channel


def test_unary_calls_carry_metadata_and_status(channel):
    echo = channel.unary_unary("/t/echo")
    reply, call = echo.with_call(b"x" * 1_000_000, TIMEOUT, [("x-from", "me")])
    assert reply == b"x" * 1_000_000 and dict(call.trailing_metadata())["seen"] == "me 1"
    with pytest.raises(grpc.RpcError) as failure:
        echo(b"fail", TIMEOUT)
    assert (failure.value.code(), failure.value.details()) == (grpc.StatusCode.NOT_FOUND, "no such thing")


def test_streaming_in_each_direction(channel):
    assert list(channel.unary_stream("/t/count")(b"300", TIMEOUT)) == [b"%d" % number * 1000 for number in range(300)]
    assert channel.stream_unary("/t/total")(iter([b"x" * 5000] * 300), TIMEOUT) == b"1500000"


def test_a_conversation_survives_a_reload(server, channel):
    outbox = queue.Queue()
    replies = channel.stream_stream("/t/chat")(iter(outbox.get, None), TIMEOUT)
    try:
        outbox.put(b"before")
        assert next(replies) == b"BEFORE"
        server.reload()
        outbox.put(b"after")
        assert next(replies) == b"AFTER"
    finally:
        outbox.put(None)
    assert list(replies) == [] and replies.code() == grpc.StatusCode.OK


@pytest.mark.any_engine
def test_cancellation_reaches_the_server(channel, service):
    call = channel.unary_unary("/t/wait").future(b"")
    assert service.started.wait(TIMEOUT)
    call.cancel()
    assert service.over.wait(TIMEOUT)
    assert channel.unary_unary("/t/echo")(b"still here", TIMEOUT) == b"still here"


@pytest.mark.any_engine
def test_a_deadline_passes(channel):
    with pytest.raises(grpc.RpcError) as failure:
        channel.unary_unary("/t/wait")(b"", 0.2)
    # The server's own clock may run out first, and it then cancels the stream.
    assert failure.value.code() in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)


@pytest.mark.any_engine
@pytest.mark.modules("ssl")
def test_grpcs_verifies_the_backend(site, service, certs):
    server = site(f"""location / {{ grpc_pass grpcs://127.0.0.1:{service.tls_port}; grpc_ssl_name localhost;
                                    grpc_ssl_verify on; grpc_ssl_trusted_certificate {certs.ca.cert}; }}""")
    with open_channel(server) as channel:
        assert channel.unary_unary("/t/echo")(b"secret", TIMEOUT) == b"secret"


@pytest.mark.any_engine
def test_an_http1_client_gets_the_status_in_trailers(server):
    response = server.post("/t/echo", b"\0\0\0\0\2hi", {"Content-Type": "application/grpc", "TE": "trailers"})
    assert (response.body, response.trailers["grpc-status"]) == (b"\0\0\0\0\2hi", "0")
