"""Generated locations, rewrites, try_files and proxy_pass must act as they do in Debian's nginx.

DIFFERENTIAL_SEEDS=N tries more configurations than the default few.
"""
import os
import random

import pytest
from harness import connect, replies

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]

NGINX = """daemon off; master_process off; pid @dir/pid; error_log @dir/error.log; events {}
http { access_log off; %s %s }"""
TEMP_PATHS = "".join(f"{kind}_temp_path @dir/tmp; " for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
FILES = {f"www/{name}": name for name in ("a/index.html", "a/b.txt", "b/c/d.php", "c", "x y", "fallback.html")}
SEGMENTS = ["a", "b", "c", "ab", "A", "b.txt", "d.php", "index.html", "", ".", "..", "x%20y", "%61", "a+b", "%25",
            "%3f",
            "%2F", "%C3%A9", "a;b"]
PREFIXES = ["/", "/a", "/a/", "/b/", "/b/c", "/b/c/", "/ab", "/c"]
PATTERNS = [r"\.php$", r"^/a/(.*)$", r"^/(b)/(.+)", r"(?<tail>[^/]*)\.txt$", r"^/(.)(.*)", r"/c/?$", r"^/x y"]
TARGETS = ["/a/$1", "/b/c/", "/c?x=$1", "/new/$1/$2?", "/$1?a=1&$args", "/fallback.html", "$uri/", "/q/$arg_k"]


class Generator:
    def __init__(self, seed, backend):
        self.random, self.backend = random.Random(seed), backend

    def pick(self, *choices):
        return self.random.choice(choices)

    def rewrite(self):
        flag = self.pick("", "", "last", "last", "break", "break", "redirect", "permanent")
        return f'rewrite "{self.pick(*PATTERNS)}" "{self.pick(*TARGETS)}" {flag};'

    def content(self, takes_uri):
        paths = ["", "", "$request_uri"] + ["/", "/to", "/to/"] * takes_uri
        return self.pick(
            "", f"proxy_pass http://{self.backend}{self.pick(*paths)};",
            f"proxy_pass http://{self.backend}{self.pick(*paths)};",
            f"try_files $uri {self.pick('$uri/', '$uri.txt', '/c')} "
            f"{self.pick('=404', '@named', '/fallback.html', '/b/c/?q=$uri')};",
            'return 200 "$uri|$args|$1";', "internal;", "error_page 404 403 = @named;")

    def condition(self):
        test = self.pick("$arg_k", "$args = k=v", "$uri ~* (B)", "!-f $request_filename", "-d $request_filename")
        return f"if ({test}) {{ {self.pick(self.rewrite(), 'return 418;', 'break;')} }}"

    def body(self, takes_uri):
        extra = [self.rewrite()
                 for _ in range(self.pick(0, 0, 1, 2))] + [self.condition()] * (self.random.random() < 0.15)
        content = self.content(takes_uri)
        # In nginx a true "if" loses try_files and the path of proxy_pass; its manual calls that undefined.
        return " ".join([line for line in extra if not (content and line.startswith("if"))] + [content])

    def server(self):
        blocks = [self.rewrite()] * (self.random.random() < 0.2)
        for prefix in self.random.sample(PREFIXES, 4):
            modifier = self.pick("", "", "=", "^~")
            nested = f'location ~ "{self.pick(*PATTERNS)}" {{ {self.body(False)} }}'
            nested *= modifier != "=" and self.pick(0, 0, 1)
            blocks.append(f"location {modifier} {prefix} {{ {self.body(True)} {nested} }}")
        for pattern in self.random.sample(PATTERNS, 2):
            blocks.append(f'location {self.pick("~", "~*")} "{pattern}" {{ {self.body(False)} }}')
        blocks.append(f"location @named {{ proxy_pass http://{self.backend}; }}")
        return "server { listen @port; root @dir/www; absolute_redirect off;\n" + "\n".join(blocks) + "\n}"

    def target(self):
        path = "/" + "/".join(self.pick(*SEGMENTS) for _ in range(self.pick(1, 1, 2, 2, 3)))
        return self.pick(path, path, self.pick(*PREFIXES), "/a/b.txt") + self.pick("", "", "?", "?k=v", "?k=%20&z")


def outcome(port, target, backend):
    before = len(backend.requests)
    response = connect(port).get(target)
    asked = [request.target for request in backend.requests[before:]]
    return response.status, response.headers.get("Location"), response.body if response.status == 200 else None, asked


@pytest.mark.parametrize("seed", range(int(os.environ.get("DIFFERENTIAL_SEEDS", 8))))
def test_same_outcome(weir, daemon, origin, seed):
    backend = origin(replies("from the backend"))
    generator = Generator(seed, backend)
    text = generator.server()
    ours = weir(text, files=FILES)
    theirs = daemon(["/usr/sbin/nginx", "-p", "@dir/", "-c", "nginx.conf", "-e", "error.log"],
                    files={**FILES, "nginx.conf": NGINX % (TEMP_PATHS, text)})
    for target in [generator.target() for _ in range(60)]:
        assert outcome(ours.port, target, backend) == outcome(theirs.port, target, backend), f"{target} with\n{text}"
