"""The example of docs/modules.md, built with --add-module around the objects of the binary under test."""

import shlex

import pytest

from harness import ROOT, WEIR, run

pytestmark = [pytest.mark.any_engine]


def build_with_example(directory):
    built = WEIR.parent
    if not (built / "reconfigure").exists():
        pytest.skip("the binary is not in its build directory")
    options = shlex.join([f"--builddir={directory}", "--add-module=t/example_module", "--with-ld-opt=-fno-lto"])
    run(["sh", "-c", f"{(built / 'reconfigure').read_text().rstrip()} {options}"], cwd=ROOT, timeout=240)
    (directory / "src").symlink_to(built / "src")
    make = ["make", "--no-print-directory", "-f", directory / "Makefile"]
    sources = run([*make, "print-sources"], cwd=ROOT, env={"MAKEFLAGS": ""}).stdout.split()
    reused = [f"--assume-old={directory}/{source[:-2]}.o" for source in sources if source.startswith("src/")]
    run([*make, *reused], cwd=ROOT, env={"MAKEFLAGS": ""}, timeout=240)
    return directory / "weir"


def test_an_outside_module_has_directives_a_variable_a_filter_and_state(weir, scratch):
    binary = build_with_example(scratch.dir)
    site = """server { listen @port; %s
        location / { hello "Hello, $arg_name ($hello_count)"; }
        location /made { hello done; hello_status 201; } }"""
    server = weir(site % "", binary=binary)
    first = server.get("/?name=you")
    assert (first.status, first.text, "X-Hello-Count" in first.headers) == (200, "Hello, you (1)", False)

    server.reload(site % "hello_count_field on;")
    second = server.get("/made")
    assert (second.status, second.headers["X-Hello-Count"]) == (201, "2")

    assert "value must be between 200 and 599" in server.try_reload(site % "hello_status 99;").output
    assert "The status of a greeting." in run([binary, "--help", "hello_status"]).output
