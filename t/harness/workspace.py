"""A scratch directory and the ports that go with it, named in text as @dir and @port."""

import random
import re
import shutil
import socket
import tempfile
from pathlib import Path
from typing import Mapping, Optional, Union

Files = Mapping[str, Union[str, bytes]]

LOOPBACK = "127.0.0.1"
PORTS = range(12000, 32000)  # below the range from which the kernel picks source ports
PLACEHOLDER = re.compile(r"(?P<address>\b(?:listen|server|\w*pass)\s+|://)?@port(?P<number>\d*)\b")


def bindable(port: int) -> bool:
    try:
        for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
            with socket.socket(socket.AF_INET, kind) as probe:
                probe.bind((LOOPBACK, port))
    except OSError:
        return False
    return True


class Port(int):
    """A port that is free for TCP and UDP, and that no other test process takes until release()."""

    claim: socket.socket

    def __new__(cls) -> "Port":
        for number in random.SystemRandom().sample(PORTS, 200):
            claim = socket.socket(socket.AF_UNIX)
            try:
                claim.bind(f"\0weir-test-port-{number}")
                if bindable(number):
                    port = super().__new__(cls, number)
                    port.claim = claim
                    return port
            except OSError:
                pass
            claim.close()
        raise RuntimeError("no free port")

    def release(self) -> None:
        self.claim.close()


class Workspace:
    """Open to every user, since under root a server's workers run as nobody."""

    def __init__(self) -> None:
        self.dir = Path(tempfile.mkdtemp(prefix="weir-"))
        self.dir.chmod(0o777)
        self._ports: dict[int, Port] = {}

    def port_at(self, index: int) -> int:
        if index not in self._ports:
            self._ports[index] = Port()
        return int(self._ports[index])

    @property
    def port(self) -> int:
        return self.port_at(1)

    def __getattr__(self, name: str) -> int:
        """port2, port3 and so on."""
        if re.fullmatch(r"port\d+", name):
            return self.port_at(int(name[4:]))
        raise AttributeError(name)

    def __str__(self) -> str:
        return f"{LOOPBACK}:{self.port}"

    def url(self, path: str = "/", port: Optional[int] = None, scheme: str = "http") -> str:
        return f"{scheme}://{LOOPBACK}:{port or self.port}{path}"

    def expand(self, text: str) -> str:
        def port(match: re.Match[str]) -> str:
            number = self.port_at(int(match["number"] or 1))
            return f"{match['address']}{LOOPBACK}:{number}" if match["address"] else str(number)

        return re.sub(r"@dir\b", lambda _: str(self.dir), PLACEHOLDER.sub(port, text))

    def mkdir(self, name: str) -> Path:
        path = self.dir
        for part in Path(name).parts:
            path /= part
            if not path.exists():
                path.mkdir()
                path.chmod(0o777)
        return path

    def write(self, name: str, content: Union[str, bytes]) -> Path:
        """Placeholders are expanded in text; bytes are written as they are. A name ending in / is a directory."""
        if name.endswith("/"):
            return self.mkdir(name)
        path = self.mkdir(str(Path(name).parent)) / Path(name).name
        path.write_bytes(self.expand(content).encode() if isinstance(content, str) else content)
        path.chmod(0o644)
        return path

    def write_all(self, files: Optional[Files]) -> None:
        for name, content in (files or {}).items():
            self.write(name, content)

    def read(self, name: str) -> str:
        """The file's text; empty while it does not exist."""
        try:
            return (self.dir / name).read_bytes().decode(errors="replace")
        except FileNotFoundError:
            return ""

    def remove(self) -> None:
        for port in self._ports.values():
            port.release()
        shutil.rmtree(self.dir, ignore_errors=True)
