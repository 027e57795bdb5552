"""Words, quotes, comments, encodings, includes and the environment, seen through what a server answers."""

import codecs

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite", "map")]


def site(body):
    return f"server {{ listen @port; {body} }}"


def answers(weir, words, **options):
    """What `return 200 WORD;` sends for each word."""
    locations = "".join(f"location = /{i} {{ return 200 {word}; }}\n" for i, word in enumerate(words))
    server = weir(site(locations), **options)
    return {word: server.get(f"/{i}?a=A").text for i, word in enumerate(words)}


def test_words(weir):
    expected = {
        r'"a b;{}#"': "a b;{}#",
        r"""'it\'s "so"'""": "it's \"so\"",
        r'"\t\r\n\\\"\d"': '\t\r\n\\"\\d',
        r"a\;b\ c": r"a\;b\ c",
        "a#b}c\"d'e": "a#b}c\"d'e",
        "x${arg_a}y$ARG_A.z": "xAyA.z",
        "# a comment; with { and \"\n word": "word",
        '"two\nlines"': "two\nlines",
        '""': "",
        "it’s": "it’s",
        '"“quoted”\u00a0text"': "“quoted”\u00a0text",
    }
    assert answers(weir, expected) == expected


def test_environment(weir):
    expected = {
        "${env:PLAIN}": "value",
        '"<${env:PLAIN}>"': "<value>",
        "${env:TRICKY}": 'a b; } "$host" \\n ${env:PLAIN} #',
        "${env:TRICKY}$arg_a": 'a b; } "$host" \\n ${env:PLAIN} #A',
        "${env:PLAIN:-other}": "value",
        "${env:WEIR_UNSET:-two words;}": "two words;",
        "${env:EMPTY:-other}": "other",
        "<${env:EMPTY}${env:WEIR_UNSET:-}>": "<>",
        "${env:WEIR_UNSET:-${env:PLAIN}-${arg_a}}": "value-A",
    }
    env = {"PLAIN": "value", "EMPTY": "", "TRICKY": 'a b; } "$host" \\n ${env:PLAIN} #'}
    assert answers(weir, expected, env=env) == expected


def test_a_dollar_from_the_environment_is_text_in_parts_of_arguments(weir):
    server = weir(site("""
        access_log ${env:NAME}.log combined buffer=1k;
        location /root { root @dir/${env:NAME}/; }
        location /try { root @dir; try_files /${env:NAME}/root =404; }
        location /if { if ($args = ${env:NAME}) { return 200 same; } }
        location /rewrite { rewrite ^ http://h/${env:NAME}?${env:NAME}; }"""),
                  env={"NAME": "a$b"}, files={"a$b/root": "found"})
    assert server.get("/root").text == server.get("/try").text == "found"
    assert server.get("/if?a$b").text == "same"
    assert server.get("/rewrite").headers["Location"] == "http://h/a$b?a$b"
    assert (server.dir / "a$b.log").exists()


def test_leading_zeros_in_an_address_are_not_octal(weir):
    server = weir("server { listen 127.000.000.010:@port; allow 127.0.0.011; deny all; try_files /none =204; }")
    assert [server.get(host="127.0.0.10", source=f"127.0.0.{n}").status for n in (11, 9)] == [204, 403]


def test_a_reload_takes_the_environment_of_the_master(weir):
    server = weir(site("return 200 old-${env:SECRET};"), env={"SECRET": "kept"})
    del server.env["SECRET"]
    server.reload(site("return 200 new-${env:SECRET};"))
    assert server.get("/").text == "new-kept"


CLEAN = b'# a comment\nlocation / {\n    return 200 "one\ntwo";\n}\n'


def test_a_file_loads_however_it_was_saved(weir):
    forms = {"bom": codecs.BOM_UTF8 + CLEAN,
             "crlf": CLEAN.replace(b"\n", b"\r\n"),
             "cr": CLEAN.replace(b"\n", b"\r"),
             "latin1": b"# caf\xe9 \x93\xa0\x00\n" + CLEAN,
             "joined": b"# first\n" + codecs.BOM_UTF8 + CLEAN,
             "unended": CLEAN + b"# no newline"}
    server = weir("".join(site(f"server_name {name}; include {name};") for name in forms), files=forms)
    assert {server.get("/", {"Host": name}).text for name in forms} == {"one\ntwo"}


def test_includes_expand_anywhere_in_order_of_name(weir):
    server = weir("""
        map $arg_k $value { include map.conf; "" empty; "two words" spaced; }
        include none/*.conf;
        server { listen @port; location / { include steps/*.conf; include steps/1.conf; return 200 $trail$value; } }
        """, files={"map.conf": "include @dir/inner.conf;", "inner.conf": "k found;",
                    "steps/2.conf": "set $trail ${trail}2;", "steps/1.conf": "set $trail ${trail}1;",
                    "steps/.hidden.conf": "nonsense;", "steps/3.txt": "nonsense;"})
    assert [server.get(path).text for path in ("/?k=k", "/")] == ["121found", "121empty"]


def test_a_mask_works_in_a_directory_whose_name_looks_like_one(weir):
    server = weir.prepare("", files={"a[1]/main.conf": "include *.inc;", "a[1]/x.inc": "found_it;"})
    assert 'unknown directive "found_it"' in server.run("-t", "-c", "@dir/a[1]/main.conf").output


def test_dump_shows_each_file_once_as_stored(weir):
    server = weir.prepare("include a.conf; include a.conf;", files={"a.conf": "# ${env:HOME}\n"})
    dump = server.run("-T").stdout
    assert dump.count(f"# configuration file {server.dir}/a.conf:\n# ${{env:HOME}}\n") == 1


def test_a_large_configuration_loads_whole(weir):
    servers = "".join(site(f"server_name s{i}.test; location ~ ^/(.+) {{ return 200 {i}:$found; }}")
                      for i in range(2000))
    server = weir(f"map $1 $found {{ include big.map; }} {servers}",
                  files={"big.map": "".join(f"k{i} v{i};\n" for i in range(50000)).encode()})
    assert server.get("/k49999", {"Host": "s1999.test"}).text == "1999:v49999"
