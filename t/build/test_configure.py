"""configure's options and messages."""

import pytest

from harness import ROOT, run


def test_a_module_without_its_library_is_left_out_and_the_package_named(tree):
    assert "left out: http_fancy: the library absent was not found; install libabsent-dev" in tree.configure().stdout
    for line in ("WEIR_HAVE_HTTP_FANCY 0", "WEIR_HAVE_MAP 1", "WEIR_HAVE_LIBABSENT 0"):
        assert line in tree.read("objs/config.h")


def test_a_missing_required_library_stops_configure(tree):
    tree.write("auto/libraries", tree.read("auto/libraries").replace("optional", "required"))
    assert "install libabsent-dev" in tree.refuses()


@pytest.mark.parametrize("options, message", [
    ("--with-http_fancy_module", "install libabsent-dev"),
    ("--with-libabsent", "install libabsent-dev"),
    ("--with-http_user_module --without-stream_map_module", "it needs map, and --without-stream_map_module was given"),
    ("--without-core_module", "cannot be dropped"),
    ("--with-http_xslt_module", "no such module"),
    ("--with-mail", "no mail proxy"),
    ("--prefx=/x", 'unknown option "--prefx=/x"'),
    ("--conf-path=", "needs a value"),
    ("--with-cc=no-such-compiler", "install the package gcc"),
    ("--with-cc-opt=-fno-such-flag", "-fno-such-flag"),
    ("--add-module=nowhere", "nowhere/config does not exist"),
])
def test_refusals_say_why(tree, options, message):
    assert message in tree.refuses(*options.split())


def test_an_nginx_module_is_refused_without_being_run(tree):
    tree.write("addon/config", "ngx_addon_name=x\ntouch ran\n")
    assert "written for nginx" in tree.refuses("--add-module=addon")
    assert not (tree.dir / "ran").exists()


def test_an_nginx_command_line_configures_the_real_tree(scratch):
    run(["./configure", f"--builddir={scratch.dir}", "--prefix=/etc/web", "--conf-path=/etc/web/nginx.conf",
         "--modules-path=/usr/lib/web", "--lock-path=/run/web.lock", "--http-proxy-temp-path=/var/cache/web",
         "--user=web", "--with-compat", "--with-threads", "--with-file-aio", "--with-pcre-jit",
         "--without-mail_pop3_module", "--with-cc-opt=-g -O0"], cwd=ROOT, timeout=120)
    for line in ('WEIR_PREFIX "/etc/web/"', 'WEIR_CONF_PATH "/etc/web/nginx.conf"', 'WEIR_GROUP "web"',
                 'WEIR_PROXY_TEMP_PATH "/var/cache/web"'):
        assert line in scratch.read("paths.h")
    assert "_FORTIFY_SOURCE" not in scratch.read("Makefile")
