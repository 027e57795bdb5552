"""Servers pinned to a core, and what they cost."""

import os
import resource
import time
from pathlib import Path
from typing import Optional

import psutil

from harness import run, wait_until
from harness.process import Command, Daemon, Environment
from harness.workspace import Files

# The server under test has one core; origins, load generators and this script share another.
SERVER_CPU = min(os.sched_getaffinity(0))
LOAD_CPU = max(os.sched_getaffinity(0))


def cpu_clock(pid: int) -> int:
    """The clock that clock_getcpuclockid(3) gives: every thread's time, to the nanosecond."""
    return ~pid << 3 | 2


class Program(Daemon):
    def __init__(self, name: str, command: Command, files: Optional[Files] = None, ready: str = "tcp",
                 cpus: str = str(SERVER_CPU), env: Environment = None) -> None:
        super().__init__(["taskset", "-c", cpus, *command], files, ready, env)
        self.name = name

    def pids(self) -> list[int]:
        """The first process, then its descendants."""
        assert self.process and self.process.poll() is None, f"{self.name} has exited:\n{self.output}"
        return [self.process.pid, *(child.pid for child in psutil.Process(self.process.pid).children(recursive=True))]

    def cpu_seconds(self) -> float:
        return sum(time.clock_gettime(cpu_clock(pid)) for pid in self.pids())

    def pss(self) -> int:
        """The proportional set size of all its processes, in bytes."""
        return sum(psutil.Process(pid).memory_full_info().pss for pid in self.pids())


class NginxLike(Program):
    """weir or nginx, given the same configuration."""

    def __init__(self, name: str, binary: Path, http: Optional[str] = None, stream: Optional[str] = None,
                 main: str = "", events: str = "", files: Optional[Files] = None, workers: int = 1,
                 cpus: str = str(SERVER_CPU)) -> None:
        super().__init__(name, [binary, "-p", "@dir/", "-c", "@dir/server.conf", "-e", "stderr"], files,
                         "server.pid", cpus)
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._top = (f"{main}\ndaemon off; pid server.pid; error_log stderr error; worker_processes {workers};\n"
                     f"events {{ worker_connections {min(descriptors, 16384)}; {events} }}\n")
        self.mkdir("logs")
        self.configure(http, stream)

    def configure(self, http: Optional[str] = None, stream: Optional[str] = None) -> None:
        """Every `http` block gets no access log, and no limit on a client connection's requests."""
        text = self._top
        if http is not None:
            text += "http { access_log off; keepalive_requests 1000000000;\n"
            for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"):
                text += f"{kind}_temp_path {kind}_temp;\n" if f"{kind}_pass" in http or kind == "client_body" else ""
            text += http + "\n}\n"
        if stream is not None:
            text += f"stream {{\n{stream}\n}}\n"
        self.write("server.conf", text)

    def start(self) -> None:
        (self.dir / self.ready).unlink(missing_ok=True)
        super().start()
        wait_until(lambda: self.pids()[1:], f"{self.name}'s worker")

    def reload(self) -> None:
        run([*self.command[3:], "-s", "reload"])
