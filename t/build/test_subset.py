"""What holds whichever modules are built. auto/subsets runs this on every build."""

import re
from unittest import SkipTest

import pytest

from harness import replies
from harness.modules import absent_modules, offers, skip_if_refused_for_a_module

pytestmark = pytest.mark.any_engine


def test_the_core_proxies_and_reloads(weir, origin):
    first, second = origin(replies("first")), origin(replies("second"))
    site = "upstream app {{ server {}; }} server {{ listen @port; location / {{ proxy_pass http://app; }} }}"
    server = weir(site.format(first))
    client = server.connect()
    assert client.post("/", b"sent").text == "first" and first.requests[0].body == b"sent"
    server.reload(site.format(second))
    assert client.get("/").text == "second"


def test_the_directives_of_absent_modules_are_refused(weir):
    present = {offer.name for offer in offers() if not offer.modules & absent_modules()}
    names = sorted({offer.name for offer in offers() if not offer.name.startswith("$")} - present)[:150]
    server = weir.prepare("".join(f"{name} x;" for name in [*names, "no_such_thing"]))
    output = server.run("-t", may_skip=False).output
    assert [name for name in names if f'unknown directive "{name}"' not in output] == []
    ending = r" \(this build leaves out the modules [^()]+\) in " if absent_modules() else " in "
    assert re.search(f'unknown directive "no_such_thing"{ending}', output)


@pytest.mark.parametrize("module, http", [
    ("ssl", "upstream app { server 127.0.0.1:1 tls; }"),
    ("http_v2", "upstream app { server 127.0.0.1:1 proto=h2; }"),
    pytest.param("http_early_log", "access_log log combined early;", marks=pytest.mark.modules("access_log")),
])
def test_a_parameter_is_refused_without_the_module_that_gives_it_effect(weir, module, http):
    result = weir.prepare(http).run("-t", may_skip=False)
    assert f"needs the {module} module" in result.output if module in absent_modules() else result.ok


@pytest.mark.parametrize("errors", [
    'unknown directive "gzpi"', 'unknown directive "proxy_read_timeuot"', '"root" directive is not allowed here',
    'unknown "remote_adr" variable', "this needs the core module",
])
def test_other_refusals_do_not_skip_a_test(errors):
    try:
        skip_if_refused_for_a_module(errors)
    except SkipTest:
        pytest.fail("the test would have been skipped")
