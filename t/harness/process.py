"""Running other programs: a command to its end, or a daemon for the length of a test."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path
from typing import Mapping, Optional, Sequence, Union

from .binary import WEIR
from .modules import skip_if_refused_for_a_module
from .wait import TIMEOUT, wait_until
from .workspace import Files, Workspace

Command = Sequence[Union[str, int, Path]]
Environment = Optional[Mapping[str, str]]


class Result:
    def __init__(self, done: "subprocess.CompletedProcess[bytes]") -> None:
        self.returncode = done.returncode
        self.ok = done.returncode == 0
        self.data = done.stdout
        self.stdout = done.stdout.decode(errors="replace")
        self.stderr = done.stderr.decode(errors="replace")
        self.output = self.stdout + self.stderr

    def __repr__(self) -> str:
        return f"<exit {self.returncode}: {self.output}>"


def environment(extra: Environment) -> dict[str, str]:
    """This process's environment, less any proxy settings, with Debian's daemons on the path."""
    inherited = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return {**inherited, "PATH": os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin", **(extra or {})}


def run(command: Command, input: Union[str, bytes] = b"", check: bool = True, env: Environment = None,
        cwd: Optional[Path] = None, timeout: float = TIMEOUT) -> Result:
    __tracebackhide__ = True
    words = [str(word) for word in command]
    result = Result(subprocess.run(words, input=input.encode() if isinstance(input, str) else input,
                                   capture_output=True, env=environment(env), cwd=cwd, timeout=timeout))
    if check and not result.ok and str(WEIR) in words:
        skip_if_refused_for_a_module(result.output)
    assert result.ok or not check, f"{' '.join(words)} exited with {result.returncode}:\n{result.output}"
    return result


def is_bound(port: int, protocol: str = "tcp") -> bool:
    """Whether something listens on `port`, found without connecting to it."""
    state = "0A" if protocol == "tcp" else "07"
    for table in (Path("/proc/net", protocol), Path("/proc/net", protocol + "6")):
        for row in table.read_text().splitlines() if table.exists() else ():
            if f":{port:04X} " in row:
                fields = row.split()
                if fields[1].endswith(f":{port:04X}") and fields[3] == state:
                    return True
    return False


class Daemon(Workspace):
    """A program that stays in the foreground, in a process group of its own."""

    def __init__(self, command: Command, files: Optional[Files] = None, ready: str = "tcp",
                 env: Environment = None) -> None:
        """`ready` is "tcp" or "udp" to wait until @port is bound, or the name of a file to wait for."""
        super().__init__()
        self.command = [self.expand(str(word)) for word in command]
        self.ready = ready
        self.env = environment(env)
        self.process: Optional[subprocess.Popen[bytes]] = None
        self.write_all(files)

    @property
    def output(self) -> str:
        return self.read("output")

    def start(self) -> None:
        with open(self.dir / "output", "ab") as output:
            process = subprocess.Popen(self.command, cwd=self.dir, env=self.env, stdin=subprocess.PIPE,
                                       stdout=output, stderr=output, start_new_session=True)
        self.process = process

        def started() -> bool:
            if process.poll() and str(WEIR) in self.command:
                skip_if_refused_for_a_module(self.output)
            assert process.returncode is None, f"{self.command[0]} exited with {process.returncode}:\n{self.output}"
            return is_bound(self.port, self.ready) if self.ready in ("tcp", "udp") else (self.dir / self.ready).exists()

        wait_until(started, f"{self.command[0]} to start")

    def signal(self, number: int) -> None:
        assert self.process
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def stop(self) -> None:
        if self.process:
            self.signal(signal.SIGKILL)
            self.process.communicate()
            self.process = None

    def close(self) -> None:
        self.stop()
        self.remove()
