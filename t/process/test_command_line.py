"""The command line, and the main block's settings as -t sees them."""

import pytest

from harness import WEIR, run

pytestmark = [pytest.mark.any_engine]


def test_version_and_modules():
    assert run([WEIR, "-v"]).stderr.startswith("weir version: weir/")
    modules = next(line for line in run([WEIR, "-V"]).stderr.splitlines() if line.startswith("modules: "))
    assert {"core", "events", "server"} <= set(modules.split())


def test_help():
    assert "-s signal" in run([WEIR, "-h"]).output
    assert "-s signal" in run([WEIR, "--help"]).output
    assert "event loops" in run([WEIR, "--help", "worker_processes"]).stdout
    assert not run([WEIR, "--help", "worker_proceses"], check=False).ok
    assert "max_draining_cycles" in run([WEIR, "--reference"]).stdout


@pytest.mark.parametrize("arguments, complaint", [
    (["-x"], 'invalid option: "-x"'),
    (["--frob"], 'invalid option: "--frob"'),
    (["stray"], 'invalid option: "stray"'),
    (["-c"], 'option "-c" requires a value'),
    (["-s", "dance"], 'invalid option: "-s dance"'),
])
def test_bad_options(arguments, complaint):
    result = run([WEIR, *arguments], check=False)
    assert result.returncode == 1 and complaint in result.stderr


def test_a_good_configuration_passes(weir, says):
    server = weir.prepare(says("a"))
    path = server.dir / "weir.conf"
    assert server.run("-t").stderr == (f"weir: the configuration file {path} syntax is ok\n"
                                       f"weir: configuration file {path} test is successful\n")
    assert server.run("-tq").output == ""
    assert server.read("weir.conf") in server.run("-T").stdout
    assert server.pid is None


def test_a_bad_configuration_shows_its_lines(weir):
    output = weir.refuses("server {\nlisten 99999;\nlisten @port wrongly;\n}")
    assert 'weir: [emerg] invalid port in "99999" of the "listen" directive' in output
    assert "\n    listen 99999;\n" in output
    assert 'invalid parameter "wrongly"' in output
    assert output.endswith("test failed\n")


def test_testing_leaves_a_running_server_alone(weir, says):
    server = weir(says("a") + says("b", "unix:@dir/s.sock"))
    assert server.check().ok
    assert server.get().text == "a"
    assert server.get(port=str(server.dir / "s.sock")).text == "b"


def test_relative_prefix_and_joined_values(weir, says):
    server = weir.prepare(says("a"))
    result = run([WEIR, "-t", f"-p{server.dir.name}", "-cweir.conf", "-e", "stderr"], cwd=server.dir.parent)
    assert f"{server.dir}/weir.conf test is successful" in result.stderr


def test_signalling_without_a_master(weir, says):
    server = weir.prepare(says("a"))
    assert "weir.pid\" failed (2: No such file" in server.run("-s", "stop").stderr
    server.write("logs/weir.pid", "-1\n")
    result = server.run("-s", "stop")
    server.write("logs/weir.pid", "")
    assert not result.ok and "invalid PID number" in result.stderr


@pytest.mark.parametrize("main, complaint", [
    ("worker_processes 0;", 'expected "auto" or 1 to 256'),
    ("worker_cpu_affinity 012;", "invalid CPU mask"),
    ("worker_priority 99;", "expected -20 to 20"),
    ("thread_pool a max_queue=1;", 'must have "threads"'),
    ("thread_pool a threads=1; thread_pool a threads=2;", "duplicate thread pool"),
    ("load_module modules/ngx_mail_module.so;", "is not built in"),
    ("pid missing/weir.pid;", "missing/weir.pid\" failed (2"),
    ("error_log missing/error.log;", "missing/error.log\" failed (2"),
    ("error_log logs/error.log loud;", 'invalid log level "loud"'),
    ("error_log syslog:tag=a;", "no syslog server specified"),
    ("error_log syslog:server=127.0.0.1:@port,tag=a-b;", "only allows alphanumeric"),
    ("error_log syslog:server=127.0.0.1:@port,facility=x;", "unknown syslog facility"),
])
def test_bad_main_directives(weir, main, complaint):
    assert complaint in weir.refuses(main=main)


@pytest.mark.root
def test_unknown_user(weir):
    assert "there is no such user" in weir.refuses(main="user no-such-user;")
    assert "there is no such group" in weir.refuses(main="user root no-such-group;")


@pytest.mark.modules("map")
def test_built_in_modules_load_under_nginx_names(weir):
    assert weir.check(main="load_module modules/ngx_http_map_module.so; load_module ngx_stream_map_module.so;").ok
