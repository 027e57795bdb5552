"""TLS clients whose bytes a test handles itself."""

import contextlib
import ssl


def first_flight(context, name=None, session=None):
    """The record that holds this client's hello."""
    out = ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), out, server_hostname=name, session=session).do_handshake()
    return out.read()


class Wire:
    """A TLS client that lets a test see and split the bytes on the socket."""

    def __init__(self, connection, context):
        self.connection, self.incoming, self.outgoing = connection, ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing)
        self.records = []

    def flush(self, piece=1 << 20):
        while self.outgoing.pending:
            self.connection.send(self.outgoing.read(piece))

    def until_done(self, call, piece=1 << 20):
        while True:
            try:
                return call()
            except ssl.SSLWantReadError:
                self.flush(piece)
                header = self.connection.read(5)
                self.records.append(int.from_bytes(header[3:], "big"))
                self.incoming.write(header + self.connection.read(self.records[-1]))

    def get(self, path, piece=1 << 20):
        """The response, up to the close_notify that must end it."""
        self.until_done(self.tls.do_handshake, piece)
        self.records.clear()
        self.tls.write(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        return b"".join(iter(lambda: self.until_done(lambda: self.tls.read(1 << 16), piece), b""))
