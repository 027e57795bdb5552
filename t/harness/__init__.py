"""What tests import. The fixtures are in t/conftest.py; docs/testing.md describes both."""

from .binary import ROOT, WEIR, built_modules, sanitized
from .origin import closes_after_request, echoes, hangs, in_turn, replies, sends
from .process import run
from .wait import TIMEOUT, wait_until
from .wire import Closed, Connection, Headers, ProtocolError, Response, chunked, connect

__all__ = [
    "Closed", "Connection", "Headers", "ProtocolError", "ROOT", "Response", "TIMEOUT", "WEIR", "built_modules",
    "chunked", "closes_after_request", "connect", "echoes", "hangs", "in_turn", "replies", "run", "sanitized",
    "sends", "wait_until",
]
