"""Every configuration example in the manual loads, with no warning.

An example is a block fenced as `nginx`. A fragment is put into the block that takes it. Its ports become free ones on
loopback, its absolute paths move into the test's directory, and its backends' names are not looked up."""

import re
from pathlib import Path

import pytest

from harness import ROOT, binary

pytestmark = pytest.mark.any_engine

EMPTY_SCRIPT = "Class.new { def on_req(env); end }.new\n"


def examples():
    """Each with the last script before it on its page."""
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        text, script = page.read_text(), EMPTY_SCRIPT
        for block in re.finditer(r"(?ms)^( *)```(nginx|ruby)\n(.*?)^\1```", text):
            if block[2] == "ruby":
                script = block[3]
            else:
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(block[3], script, id=f"{page.name}:{line}")


SETTINGS = ["%s", "http {\n%s\n}", "http { server {\n%s\n} }", "http { server { location / {\n%s\n} } }",
            "http { upstream app {\n%s\n} }", "stream {\n%s\n}", "stream { server {\n%s\n} }"]
MISPLACED = re.compile("is not allowed here")


def localised(example):
    ports = {}

    def free_port(address):
        return ports.setdefault(address, f"@port{len(ports) + 2}")

    text = re.sub(r"(?m)(^|\s)#.*", "", example)
    text = re.sub(r"(?<=[\s:=])/(etc|var|run|srv|usr|opt|tmp|dev)/", r"@dir/\1/", text)
    return re.sub(r"\blisten\s+(?!unix:|\$)([^\s;]+)", lambda listen: "listen " + free_port(listen[1]), text)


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
    return None


def files_for(text, script, certs):
    files = {path.name: path.read_bytes() for path in (ROOT / "conf").iterdir() if path.name != "weir.conf"}
    for directive, name in re.findall(r"(?<=[\s{;])(\w+)\s+(?:\$\w+\s+)?([^\s;${}]+)(?=[\s;])", text):
        if content := content_for(directive, name, certs):
            files[name.removeprefix("@dir/")] = content
    scripts = {name: script for name in re.findall(r"[\w/.-]+\.rb\b", text.replace("@dir/", ""))}
    return {**files, **scripts, "var/log/weir/": "", "var/log/nginx/": "", "run/": ""}


def test_the_manual_has_examples():
    assert len(list(examples())) > 20


@pytest.mark.parametrize("example, script", examples())
def test_it_loads(weir, certs, example, script):
    server, outputs = weir.prepare(whole=""), []
    for setting in SETTINGS:
        text = completed(setting % localised(example), certs)
        server.env["PORT"] = f"127.0.0.1:{server.port}"
        server.configure(whole=text, files=files_for(text, script, certs))
        result = server.check()
        if result.ok:
            assert "[warn]" not in result.output
            return
        outputs.append(result.output)
    if binary.built_modules() != binary.known_modules():
        pytest.skip("it may need a module that is not built")
    pytest.fail(min(outputs, key=lambda output: (len(MISPLACED.findall(output)), len(output))))
