"""The limits on a configuration's size, and on what it may ask of one request."""

import os

import pytest

pytestmark = [pytest.mark.any_engine]


@pytest.mark.limit("a file read at load time")
def test_a_huge_file_is_not_read(weir):
    server = weir.prepare("include huge.conf;", files={"huge.conf": ""})
    os.truncate(server.dir / "huge.conf", 256 << 20)
    assert 'huge.conf" failed (27: File too large)' in server.check().output


@pytest.mark.limit("configuration text")
def test_includes_that_multiply_have_a_limit(weir):
    doubling = {f"{i}.inc": f"include {i + 1}.inc;" * 2 for i in range(40)}
    output = weir.refuses("include 0.inc;", files={**doubling, "40.inc": "#" * (1 << 20)})
    assert "with its includes expanded, exceeds 512m" in output


@pytest.mark.no_sanitizer
@pytest.mark.limit("configuration text")
def test_includes_of_empty_files_have_a_limit(weir):
    files = {"empty/" + str(number): b"" for number in range(100)}
    files.update({"0.inc": "include 1.inc;" * 1000, "1.inc": "include empty/*;" * 1000})
    assert "files are included more than 1000000 times" in weir.refuses("include 0.inc;", files=files)


@pytest.mark.limit("nesting")
def test_nested_blocks(weir):
    def nested(depth):
        return "server { listen @port;" + "location / {" * (depth - 2) + "}" * (depth - 1)

    assert weir.check(nested(100)).ok
    assert "blocks are nested more than 100 deep" in weir.refuses(nested(101))


@pytest.mark.limit("nesting")
def test_nested_includes(weir):
    chain = {**{f"{i}.inc": f"include {i + 1}.inc;" for i in range(64)}, "64.inc": ""}
    assert weir.check("include 1.inc;", files=chain).ok
    assert "includes are nested more than 64 deep" in weir.refuses("include 0.inc;", files=chain)


@pytest.mark.limit("nesting")
def test_nested_defaults(weir):
    def nested(depth):
        return 'root "' + "${env:WEIR_UNSET:-" * depth + "/srv" + "}" * depth + '";'

    assert weir.check(nested(8)).ok
    for depth in 9, 10000:
        assert "defaults are nested more than 8 deep" in weir.refuses(nested(depth))


@pytest.mark.limit("errors reported by one load")
def test_the_number_of_errors_has_a_limit(weir):
    output = weir.refuses("nonsense;\n" * 20000)
    assert output.count("unknown directive") == 200 and "too many errors" in output


@pytest.mark.limit("variables that depend on variables")
def test_a_chain_of_variables(weir):
    maps = "".join(f'map "" $v{i} {{ default $v{i - 1}; }}' for i in range(2, 102))
    server = weir(f"""map "" $v1 {{ default end; }} {maps}
        server {{ listen @port; location /fits {{ return 200 [$v100]; }} location / {{ return 200 [$v101]; }} }}""")
    assert [server.get(path).text for path in ("/fits", "/")] == ["[end]", "[]"]
    server.wait_log('cycle while evaluating variable "v101"')


@pytest.mark.limit("one regular expression match")
@pytest.mark.parametrize("pattern, length, complaint", [
    ("^/(a+)+$", 60, "match limit exceeded"),
    ("^/(a|(b))*$", 400000, "(JIT stack|heap) limit"),
    ("(*NO_JIT)^/(a|(b))*$", 400000, "heap limit exceeded"),
], ids=["steps", "stack", "heap"])
def test_a_runaway_regex_fails_its_request(weir, pattern, length, complaint):
    server = weir(f"""large_client_header_buffers 2 512k;
        server {{ listen @port; location ~ {pattern} {{ return 200; }} location / {{ return 204; }} }}""")
    assert server.get("/" + "a" * length + "!/a!").status == 500
    server.wait_log(complaint)
    assert [server.get(path).status for path in ("/aaa", "/c")] == [200, 204]


@pytest.mark.limit("one regular expression match")
def test_a_runaway_regex_gives_a_map_its_default(weir):
    server = weir("""map $uri $kind { ~^/(a+)+$ first; ~a second; default other; }
                     server { listen @port; return 200 $kind; }""")
    assert server.get("/" + "a" * 60 + "!").text == "other"
    server.wait_log("match limit exceeded")
