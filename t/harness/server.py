"""A weir under test: its configuration, processes and logs, and a client for it."""

import contextlib
import os
import re
import socket
import subprocess
from signal import SIGKILL, SIGTERM

import psutil

from .binary import WEIR
from .modules import require, skip_if_refused_for_a_module
from .process import environment, run
from .wait import TIMEOUT, wait_until
from .wire import as_bytes, connect, family_of
from .workspace import LOOPBACK, Workspace

ERROR_LOG = "logs/error.log"
ACCESS_LOG = "logs/access.log"  # which needs no directive
PID_FILE = "logs/weir.pid"
TROUBLE = re.compile(r"\[alert\]|\w+Sanitizer|runtime error:|Assertion .* failed|exited on signal")
SANITIZER_OPTIONS = {"UBSAN_OPTIONS": "print_stacktrace=1", "TSAN_OPTIONS": "second_deadlock_stack=1"}
CONNECT_OPTIONS = ("port", "host", "source", "tls", "sni", "receive_buffer")


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Server(Workspace):
    def __init__(self, engine, http=None, files=None, env=None, args=(), binary=WEIR, wrapper=(), **parts):
        super().__init__()
        self.wrapper = wrapper
        self.engine, self.binary, self.args = engine, binary, list(args)
        self.env = {**SANITIZER_OPTIONS, **(env or {})}
        self.process = None
        self._parts = {}
        self._allowed = []
        self._clients = []
        self._family = set()
        self.mkdir("logs")
        self.configure(http, files, **parts)

    # Configuration

    def configure(self, http=None, files=None, **parts):
        """Rewrites weir.conf; the parts that are not named stay as they were."""
        self._parts.update(parts if http is None else {"http": http, **parts})
        self.write_all(files)
        self.write("weir.conf", self._compose(**self._parts))

    def _compose(self, http=None, stream=None, main="", events="", whole=None, log_level="info"):
        if whole is not None:
            return whole.replace("@engine", self.engine) if isinstance(whole, str) else whole
        defaults = {"daemon": "off", "pid": PID_FILE, "error_log": f"{ERROR_LOG} {log_level}"}
        preamble = "".join(f"{name} {value}; " for name, value in defaults.items()
                           if not re.search(rf"(^|[\s;]){name}\s", main))
        use = "" if re.search(r"\buse\s", events) else f"use {self.engine};"
        blocks = "".join(f"{name} {{\n{body}\n}}\n" for name, body in (("http", http), ("stream", stream))
                         if body is not None)
        return f"{preamble}{main}\nevents {{ {use} {events} }}\n{blocks}"

    def command(self, *arguments):
        words = [self.binary, "-p", f"{self.dir}/", "-c", self.dir / "weir.conf", "-e", ERROR_LOG, *self.args]
        if self._parts.get("whole") is not None and "-g" not in (*self.args, *arguments):
            text = self.read("weir.conf")
            words += ["-g", " ".join(f"{name} {value};" for name, value in (("daemon", "off"), ("pid", PID_FILE))
                                     if not re.search(rf"(^|[\s;\ufeff]){name}\s", text))]
        return [self.expand(str(word)) for word in (*self.wrapper, *words, *arguments)]

    def run(self, *arguments, may_skip=True):
        """Runs the binary with this server's prefix and configuration."""
        __tracebackhide__ = True
        result = run(self.command(*arguments), check=False, env=self.env, cwd=self.dir)
        assert result.returncode >= 0 and not self._trouble_in(result.stderr), result
        if may_skip and not result.ok:
            skip_if_refused_for_a_module(result.output)
        return result

    def check(self):
        return self.run("-t")

    def try_reload(self, http=None, files=None, **parts):
        self.configure(http, files, **parts)
        return self.run("-s", "reload")

    def reload(self, http=None, files=None, **parts):
        __tracebackhide__ = True
        result = self.try_reload(http, files, **parts)
        assert result.ok, f"the reload failed:\n{result.output}"

    # Processes

    def start(self, wait=True, **popen_options):
        (self.dir / PID_FILE).unlink(missing_ok=True)
        with open(self.dir / "stderr", "ab") as output:
            self.process = subprocess.Popen(self.command(), cwd=self.dir, env=environment(self.env),
                                            stdin=subprocess.DEVNULL, stdout=output, stderr=output,
                                            start_new_session=True, **popen_options)
        self._family.add(psutil.Process(self.process.pid))
        if wait:
            wait_until(self._listening, "weir to write its pid file")
        return self

    def _listening(self):
        __tracebackhide__ = True
        if status := self.process.poll():
            if status == 1:  # a refusal, which close() need not report again
                self.process = None
                skip_if_refused_for_a_module(self.stderr + self.log)
            raise AssertionError(f"weir exited with {status}:\n{self.stderr or self.log}")
        return self.pid

    @property
    def pid(self):
        """The master's, from the pid file; None when there is none."""
        return self._pid_in(PID_FILE)

    def _pid_in(self, name):
        text = self.read(name)
        return int(text) if text.endswith("\n") else None

    @property
    def workers(self):
        """The master's live children, as psutil processes."""
        return [child for child in psutil.Process(self.pid).children() if alive(child)] if self.pid else []

    @property
    def worker(self):
        return wait_until(lambda: len(found := self.workers) == 1 and found[0], "exactly one worker")

    def _running(self):
        """Every live process of this server. A daemon or an upgraded master is known by its pid file."""
        for pid in filter(None, map(self._pid_in, (PID_FILE, PID_FILE + ".oldbin"))):
            with contextlib.suppress(psutil.Error):
                master = psutil.Process(pid)
                if master.cwd() == str(self.dir) or str(self.dir) in " ".join(master.cmdline()):
                    self._family.add(master)
        for process in list(filter(alive, self._family)):
            with contextlib.suppress(psutil.Error):
                self._family.update(process.children(recursive=True))
        return list(filter(alive, self._family))

    def signal(self, number):
        self._running()
        os.kill(self.pid, number)

    def wait_exit(self):
        """Waits until every process has gone, and returns the exit status of the one that was started."""
        wait_until(lambda: not any(map(alive, self._family)), "weir to exit")
        process, self.process = self.process, None
        return process.wait() if process else 0

    def stop(self, number=SIGTERM):
        __tracebackhide__ = True
        running = self._running()
        pids = {process.pid for process in running}
        # A master goes first, or it might live to replace a killed worker.
        master = self._pid_in(PID_FILE)
        for process in sorted(running, key=lambda process: process.pid != master):
            with contextlib.suppress(psutil.Error):
                if number == SIGKILL or process.ppid() not in pids or "master" in " ".join(process.cmdline()):
                    process.send_signal(number)
        status = self.wait_exit()
        assert status == 0 or number == SIGKILL, f"weir exited with {status}:\n{self.stderr}"

    def kill(self):
        self.stop(SIGKILL)

    def restart(self):
        self.stop()
        self.start()

    def close(self):
        """Stops the server, and fails if it crashed or complained."""
        __tracebackhide__ = True
        try:
            for client in self._clients:
                client.close()
            self.stop()
        finally:
            if any(map(alive, self._family)):
                self.kill()
            logs = self.log + self.stderr
            self.remove()
            assert not (line := self._trouble_in(logs)), f"weir reported: {line}\n\n{logs[-20000:]}"

    # Logs

    @property
    def log(self):
        return self.read(ERROR_LOG)

    @property
    def stderr(self):
        return self.read("stderr")

    def allow(self, pattern):
        """Lets alerts that match `pattern` pass."""
        self._allowed.append(pattern)

    def _trouble_in(self, text):
        return next((line for line in text.splitlines()
                     if TROUBLE.search(line) and not any(re.search(pattern, line) for pattern in self._allowed)), None)

    def wait_log(self, pattern, file=ERROR_LOG, count=1):
        """Waits for the `count`th line that matches the regular expression, and returns it."""
        __tracebackhide__ = True
        return wait_until(lambda: [line for line in self.lines(file) if re.search(pattern, line)][count - 1:],
                          f"{pattern!r} in {file}")[0]

    def lines(self, file):
        if file == ACCESS_LOG:
            require("access_log")
        return self.read(file).split("\n")[:-1]

    def wait_lines(self, file, count=1):
        __tracebackhide__ = True
        wait_until(lambda: len(self.lines(file)) >= count, f"{count} lines in {file}")
        return self.lines(file)

    # Clients

    def connect(self, port=None, **options):
        self._clients.append(connection := connect(port or self.port, **options))
        return connection

    def udp(self, port=None, host=LOOPBACK):
        """A UDP socket, connected to the port."""
        self._clients.append(sock := socket.socket(family_of(host), socket.SOCK_DGRAM))
        sock.settimeout(TIMEOUT)
        sock.connect((host, port or self.port))
        return sock

    def request(self, method, path="/", body=None, headers=None, **options):
        where = {name: options.pop(name) for name in CONNECT_OPTIONS if name in options}
        with self.connect(**where) as connection:
            return connection.request(method, path, body, headers, **options)

    def get(self, path="/", headers=None, **options):
        return self.request("GET", path, None, headers, **options)

    def head(self, path="/", headers=None, **options):
        return self.request("HEAD", path, None, headers, **options)

    def post(self, path="/", body=b"", headers=None, **options):
        return self.request("POST", path, body, headers, **options)

    def raw(self, data, **options):
        """Sends exactly `data` on a new connection, and reads one response."""
        connection = self.connect(**options)
        with contextlib.suppress(ConnectionError):
            connection.send(data)
        return connection.response("HEAD" if as_bytes(data).startswith(b"HEAD ") else "GET")


class Servers:
    """The `weir` fixture."""

    def __init__(self, engine, wrapper=()):
        self.engine, self.wrapper = engine, wrapper
        self.servers = []

    def __call__(self, http=None, **options):
        return self.prepare(http, **options).start()

    def prepare(self, http=None, **options):
        self.servers.append(server := Server(self.engine, http, **{"wrapper": self.wrapper, **options}))
        return server

    def check(self, http=None, **options):
        return self.prepare(http, **options).check()

    def refuses(self, http=None, **options):
        """Asserts that -t fails, and returns what it printed."""
        __tracebackhide__ = True
        result = self.check(http, **options)
        assert not result.ok, f"the configuration was accepted:\n{result.output}"
        return result.output

    def close(self):
        with contextlib.ExitStack() as stack:
            for server in self.servers:
                stack.callback(server.close)
