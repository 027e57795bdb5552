"""Requests by libcurl in any version of HTTP, to a server that has plain HTTP on @port, and TLS and QUIC on @port2."""

import pycurl

from .wait import TIMEOUT

VERSIONS = {"h1.0": ("http", pycurl.CURL_HTTP_VERSION_1_0), "h1": ("http", pycurl.CURL_HTTP_VERSION_1_1),
            "h1-tls": ("https", pycurl.CURL_HTTP_VERSION_1_1), "h2": ("https", pycurl.CURL_HTTP_VERSION_2TLS),
            "h3": ("https", 31)}


def perform(handle, server, protocol, path, **options):
    """The handle keeps its connections from call to call. The options are pycurl's."""
    scheme, version = VERSIONS[protocol]
    url = server.url(path, server.port2 if scheme == "https" else server.port, scheme)
    handle.reset()
    for option, value in {"URL": url, "HTTP_VERSION": version, "SSL_VERIFYPEER": 0, "SSL_VERIFYHOST": 0, "PROXY": "",
                          "TIMEOUT": int(2 * TIMEOUT), **options}.items():
        handle.setopt(getattr(pycurl, option), value)
    handle.perform()
