"""The fixtures, markers and options that docs/testing.md describes."""

import contextlib
import os
import resource
import socket
import zlib

import pytest

from harness import binary
from harness.modules import require
from harness.origin import Origins
from harness.process import Daemon
from harness.server import Servers
from harness.workspace import Workspace

ENGINES = ("epoll", "io_uring")


def pytest_addoption(parser):
    parser.addoption("--engine", choices=("both", "alternate", *ENGINES), default="both",
                     help="the I/O engines to test; alternate gives each test one of them")


def pytest_configure():
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 20000), most))


def pytest_generate_tests(metafunc):
    if "engine" not in metafunc.fixturenames:
        return
    choice = metafunc.config.getoption("engine", "both")
    if only := metafunc.definition.get_closest_marker("engine"):
        engines = only.args
    elif choice in ENGINES:
        engines = [choice]
    elif choice == "alternate" or metafunc.definition.get_closest_marker("any_engine"):
        usable = ENGINES if binary.WEIR.exists() and binary.has_io_uring() else ENGINES[:1]
        engines = [usable[zlib.crc32(metafunc.definition.nodeid.encode()) % len(usable)]]
    else:
        engines = ENGINES
    metafunc.parametrize("engine", engines, indirect=True)


def has_ipv6():
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


def pytest_runtest_setup(item):
    for marker in item.iter_markers("modules"):
        require(*marker.args)
    if item.get_closest_marker("root") and os.geteuid() != 0:
        pytest.skip("needs root")
    if item.get_closest_marker("ipv6") and not has_ipv6():
        pytest.skip("needs IPv6 on loopback")
    if item.get_closest_marker("no_sanitizer") and binary.sanitized():
        pytest.skip("cannot run under a sanitizer")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    report = (yield).get_result()
    servers = getattr(item, "funcargs", {}).get("weir")
    if report.failed and call.when == "call" and servers:
        for server in servers.servers:
            report.sections.append(("weir's error log and stderr", (server.log + server.stderr)[-8000:]))


@pytest.fixture
def engine(request):
    if request.param == "io_uring" and not binary.has_io_uring():
        pytest.skip("io_uring is not available")
    return request.param


def capped(megabytes=128, cpu_seconds=10):
    """A command prefix under which a process dies if it takes more memory or processor time than this."""
    return () if binary.sanitized() else ("prlimit", f"--data={megabytes << 20}", f"--cpu={cpu_seconds}")


@pytest.fixture
def weir(engine, request):
    limit = request.node.get_closest_marker("limit")
    with contextlib.closing(Servers(engine, capped(**limit.kwargs) if limit else ())) as servers:
        yield servers


@pytest.fixture
def origin():
    with contextlib.closing(Origins()) as origins:
        yield origins


@pytest.fixture
def daemon():
    with contextlib.ExitStack() as stack:
        def start(command, **options):
            started = stack.enter_context(contextlib.closing(Daemon(command, **options)))
            started.start()
            return started

        yield start


@pytest.fixture
def scratch():
    workspace = Workspace()
    yield workspace
    workspace.remove()


@pytest.fixture(scope="session")
def certs():
    from harness.certs import Certificates  # slow to import, and most tests do without

    certificates = Certificates()
    yield certificates
    certificates.remove()
