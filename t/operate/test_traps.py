"""What -t warns of in a configuration that loads."""

import pytest

pytestmark = [pytest.mark.modules("http_traps"), pytest.mark.any_engine]


def warnings(weir, server):
    result = weir.check(f"server {{ listen @port; {server} }}")
    assert result.ok, result
    return [line for line in result.stderr.splitlines() if "[warn]" in line]


@pytest.mark.parametrize("server, warning", [
    ("add_header A 1; add_header B 2; add_header C 3; location / { add_header b 4; }",
     '"add_header" hides the inherited "A", "C", from '),
    ("add_header A 1; location / { location /a { if ($args) { add_header B 2; } } }", 'hides the inherited "A"'),
    ("proxy_set_header Host $host; location / { proxy_set_header X 1; }",
     '"proxy_set_header" hides the inherited "Host"'),
    ("location /img/ { alias /srv/img; }", '"/img/file" means "/srv/imgfile"'),
    ("location /img { alias /srv/img/; }", 'the location lacks the trailing slash of its "alias"'),
    (r"location ~ \.php$ {} location ~ \.php$ {}", r'location "\.php$" is unreachable'),
    (r"location ~* \.php$ {} location ~ ^/admin/.*\.php$ {}", r'location "^/admin/.*\.php$" is unreachable'),
    (r"location ~ ^/(.*)$ {} location ~* \.gif$ {}", r'location "\.gif$" is unreachable'),
    ("location ~ ^/api {} location ~ ^/api/v2/ {}", 'location "^/api/v2/" is unreachable: location "^/api", at '),
    ("location /api/v2/ {} location ~ ^/api/ {}", 'location "/api/v2/" is unreachable'),
    (r"location ^~ /static/ {} location ~ ^/static/.*\.css$ {}", r'unreachable: location "/static/", at '),
    ("location /a/ { location ~ ^/b/ {} }", "nothing that the location around it does"),
    ("location api/ {}", 'starts with "/"'),
    ("location @a {} location @a {}", "the first of that name"),
    ("location /.well-known/ {} return 301 https://$host;", """the server's "return", at """),
])
def test_a_trap_is_named(weir, server, warning):
    [line] = warnings(weir, server)
    assert warning in line and "weir.conf:" in line


@pytest.mark.parametrize("server", [
    "add_header A 1; location / { add_header a 2; add_header B 3; } location /b {}",
    "add_header A 1; location / { add_header_inherit merge; add_header B 2; } location /b { add_header_inherit off; }",
    "location /a/ { alias /srv/a/; } location /b { alias /srv/b; } location = /c/ { alias /srv/c.html; }",
    r"location /a/ {} location ~ ^/a/$ {} location ~ \.php$ {} location ~* \.PHP$ {} location ~ /\.(?!well-known) {}",
    "location ~ ^/api/v2/ {} location ~ ^/api {} location ^~ /api/v3/ {} location = /api/v4 {}",
    "location ~ ^/ab {} location ~ ^/ab?c {} location ~ ^/abc|^/d {} location ~* ^/abd {}",
    r"location ^~ /s/ {} location /s/open/ {} location ~ ^/s/.*\.css$ {}",
    "if ($args) { break; } return 404; location / {}",
    "error_page 404 @a; return 404; location @a {}",
])
def test_a_sound_configuration_gets_no_warning(weir, server):
    assert warnings(weir, server) == []


def test_starting_does_not_repeat_them(weir):
    assert "[warn]" not in weir("server { listen @port; location /img/ { alias /srv/img; } }").log
