"""What -t says about a configuration that it refuses."""

import re

import pytest

pytestmark = [pytest.mark.any_engine]


def refusal(weir, content, files=None):
    """The output of -t for an http block that includes `content` as x.conf."""
    content = content if isinstance(content, bytes) else content.encode()
    return weir.refuses("include x.conf;", files={"x.conf": content, **(files or {})})


def has_error(output, words, line, file="x.conf"):
    return re.search(rf"{re.escape(words)}.* in \S+/{file}:{line}$", output, re.MULTILINE)


def test_every_error_is_reported_in_order_with_its_line(weir):
    mistakes = {
        "server { lisen 80; }": 'unknown directive "lisen" (did you mean "listen"?)',
        "listen 80;": '"listen" directive is not allowed here (this is http; it is allowed in server',
        "merge_slashes on; merge_slashes off;": '"merge_slashes" directive is duplicate (the first is at ',
        "send_timeout 1 2;": 'invalid number of arguments in "send_timeout" directive (expected: send_timeout time;)',
        "tcp_nodelay of;": 'invalid value "of" in "tcp_nodelay" directive, it must be "on" or "off" (did you mean "off',
        "lingering_close allways;": '(did you mean "always"?)',
        "lingering_time 5x;": '"lingering_time" directive invalid value "5x" (expected a time',
        "client_max_body_size 10mb;": '"client_max_body_size" directive invalid value "10mb" (expected a size',
        "keepalive_requests many;": '"keepalive_requests" directive invalid number "many"',
        "limit_rate $hots;": 'unknown "hots" variable (did you mean "$host"?)',
        "limit_rate_after $htp_x_limit;": 'unknown "htp_x_limit" variable (did you mean "$http_x_limit"?)',
        "server { limit_rate ${host; }": 'the closing bracket in "host" variable is missing',
        "server { limit_rate a$; }": "invalid variable name",
        "server;": 'directive "server" has no opening "{"',
        "satisfy any { }": 'directive "satisfy" is not terminated by ";"',
        "default_type a/b satisfy any;": 'is a ";" missing before "satisfy"?',
        "types_hash_max_size 64 satisfy any;": 'is a ";" missing before "satisfy"?',
        "types_hash_max_size 64 satisfi any;": 'invalid number of arguments in "types_hash_max_size"',
        "types_hash_bucket_size;": 'invalid number of arguments in "types_hash_bucket_size"',
        "server { satisfy any }": 'unexpected "}", expecting ";" to end "satisfy"',
        "auth_delay 1s;;": 'unexpected ";"',
        "server { location ~ a(b { } }": "pcre2_compile() failed: missing closing parenthesis",
        "include missing.conf;": 'missing.conf" failed (2: No such file or directory)',
        "include logs;": "Is a directory",
        "include a b;": 'invalid number of arguments in "include" directive',
        "root ${env:WEIR_UNSET};": 'environment variable "WEIR_UNSET" is not set',
        "root ${env:A:b};": "expected ${env:NAME} or ${env:NAME:-default}",
        'root "${env:A";': 'the closing bracket of "${env:" is missing',
        "root “/srv”;": "curly quote (U+201C)",
        "root\u00a0/srv;": "no-break space (U+00A0)",
        'root "/srv"\u00a0;': "no-break space (U+00A0)",
        'root "/srv"x;': 'unexpected "x" after a quoted string',
        "perl_set $a b;": "nginx's perl module is out of scope",
        "js_import a.js;": "nginx's njs module is out of scope",
        "server { location / { mp4; } }": "nginx's mp4 module is out of scope",
    }
    output = refusal(weir, "\n".join(mistakes))
    for number, (line, words) in enumerate(mistakes.items(), 1):
        assert has_error(output, words, number), f"{line}\n{output}"
        assert line in output
    numbers = [int(number) for number in re.findall(r"\[emerg\].* in \S+/x.conf:(\d+)$", output, re.MULTILINE)]
    assert numbers == list(range(1, len(mistakes) + 1))


@pytest.mark.parametrize("content, words, line", [
    (b"\nserver {\n\n", 'unexpected end of file, expecting "}" to close "server"', 2),
    (b"\nsatisfy any", 'unexpected end of file, expecting ";" or "}"', 2),
    (b"server { }\n}", 'unexpected "}"', 2),
    (b'\nroot "/a;\n\n', 'unexpected end of file, expecting "', 2),
    (b'root "/a;\ndefault_type "a/b";', "closing quote missing", 1),
    ('root "/a”;\n'.encode(), "curly quote (U+201D) does not close a string", 1),
    ("satisfy any;".encode("utf-16"), "encoded as UTF-16; save it as UTF-8", 1),
    ("satisfy any;".encode("utf-16-be"), "encoded as UTF-16", 1),
    (b"satisfy\xa0any;", "no-break space in Windows-1252", 1),
    (b"root /srv\0/a;", "unexpected NUL byte", 1),
    (b"\r\n\r\nbad\x1b[2J;", 'unknown directive "bad\\x1B[2J"', 3),
    (b"server {" + b"location / {" * 5000, "blocks are nested more than 100 deep", 1),
    (b"\ninclude ./x.conf;", "include cycle", 2),
    (b"include *.conf;", "include cycle", 1),
], ids=lambda value: value[:30] if isinstance(value, str) else "")
def test_one_cause_gives_one_error(weir, content, words, line):
    output = refusal(weir, content)
    assert has_error(output, words, line), output
    assert len(set(re.findall(r"\[emerg\].* in (\S+:\d+)$", output, re.MULTILINE))) == 1


def test_a_line_included_many_times_is_reported_once(weir):
    output = refusal(weir, "server { include bad.inc; }" * 5, {"bad.inc": "nonsense;"})
    assert output.count('unknown directive "nonsense"') == 1


@pytest.mark.parametrize("text, words", [
    ("worker_proceses 1;", '(did you mean "worker_processes"?)'),
    ("worker_processes 1", 'unexpected end of parameter, expecting ";"'),
    ("events { }", "block directives are not supported in -g option"),
])
def test_errors_on_the_command_line(weir, text, words):
    assert re.search(re.escape(words) + ".* in command line", weir.refuses("", args=["-g", text]))
