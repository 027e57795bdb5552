"""Every configuration example in the manual loads, with no warning.

An example is a block fenced as `nginx`. A fragment is put into the block that takes it. Its ports become free ones on
loopback, its absolute paths move into the test's directory, and its backends' names are not looked up."""

import re
from pathlib import Path

import pytest

from harness import ROOT

pytestmark = pytest.mark.any_engine

FENCE = re.compile(r"(?ms)^( *)```nginx\n(.*?)^\1```")
EXAMPLES = [pytest.param(block[2], id=f"{page.name}:{text.count(chr(10), 0, block.start()) + 1}")
            for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
            for text in [page.read_text()] for block in FENCE.finditer(text)]

SETTINGS = ["%s", "http {\n%s\n}", "http { server {\n%s\n} }", "http { server { location / {\n%s\n} } }",
            "http { upstream app {\n%s\n} }", "stream {\n%s\n}", "stream { server {\n%s\n} }"]
MISPLACED = re.compile("is not allowed here")


def localised(example):
    ports = {}

    def free_port(address):
        return ports.setdefault(address, f"@port{len(ports) + 2}")

    text = re.sub(r"(?m)(^|\s)#.*", "", example)
    text = re.sub(r"(?<=[\s:=])/(etc|var|run|srv|usr|opt|tmp|dev)/", r"@dir/\1/", text)
    text = re.sub(r"\blisten\s+(?!unix:|\$)([^\s;]+)", lambda listen: "listen " + free_port(listen[1]), text)
    return text


def completed(text, certs):
    """Adds what an example leaves to the rest of a configuration."""
    if not re.search(r"\bevents\s*{", text):
        text = "events {}\n" + text
    if "upstream_resolve" not in text:
        text = re.sub(r"\b(http|stream)\s*{", r"\g<0> upstream_resolve on;", text)
    if not re.search(r"\blisten\s", text):
        text = re.sub(r"\bserver\s*{", r"\g<0> listen @port;", text)
    if not re.search(r"\bssl_certificate\s", text) and re.search(r"\slisten [^;]*\b(ssl|quic)\b|\sssl_", text):
        text = re.sub(r"\b(http|stream)\s*{", rf"\g<0> {certs()}", text)
    return text


def content_for(directive, name, certs):
    certificate = certs(key="rsa" if "rsa" in name else "ec")
    if re.search(r"certificate_key$", directive):
        return Path(certificate.key).read_bytes()
    if re.search(r"(client|trusted)_certificate$", directive):
        return Path(certs.ca.cert).read_bytes()
    if re.search(r"_certificate$", directive):
        return Path(certificate.cert).read_bytes()
    if directive.endswith("_crl"):
        return Path(certs.crl()).read_bytes()
    if re.search(r"(ticket|host)_key$", directive):
        return bytes(range(80))
    if name.endswith(".rb"):
        return "class App\n  def on_req(env)\n  end\n  def on_resp(env)\n  end\nend\nApp.new\n"
    return None


def files_for(text, certs):
    files = {path.name: path.read_bytes() for path in (ROOT / "conf").iterdir() if path.name != "weir.conf"}
    for directive, name in re.findall(r"(?<=[\s{;])(\w+)\s+(?:\$\w+\s+)?([^\s;${}]+)(?=[\s;])", text):
        if content := content_for(directive, name, certs):
            files[name.removeprefix("@dir/")] = content
    return {**files, "var/log/weir/": "", "var/log/nginx/": "", "run/": ""}


def test_the_manual_has_examples():
    assert len(EXAMPLES) > 20


@pytest.mark.parametrize("example", EXAMPLES)
def test_it_loads(weir, certs, example):
    server, outputs = weir.prepare(whole=""), []
    for setting in SETTINGS:
        text = completed(setting % localised(example), certs)
        server.env["PORT"] = f"127.0.0.1:{server.port}"
        server.configure(whole=text, files=files_for(text, certs))
        result = server.check()
        if result.ok:
            assert "[warn]" not in result.output
            return
        outputs.append(result.output)
    if any("leaves out the modules" in output for output in outputs):
        pytest.skip("it needs a module that is not built")
    pytest.fail(min(outputs, key=lambda output: (len(MISPLACED.findall(output)), len(output))))
