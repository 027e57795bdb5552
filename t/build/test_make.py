"""What make builds, rebuilds and installs."""

import os


def age(tree):
    """Makes the whole tree old, so that the next edit is newer whatever the clock's resolution."""
    for path in tree.dir.rglob("*"):
        os.utime(path, (1e9, 1e9))


def test_dropping_a_module_drops_its_dependants_but_not_shared_sources(tree):
    tree.configure("--without-http_map_module")
    tree.make()
    assert tree.report()[:2] == ["core http_other", '<p title="é">']
    assert sorted(path.name for path in (tree.dir / "objs/src").rglob("*.o")) == ["main.o", "other.o", "shared.o"]


def test_only_what_changed_is_rebuilt_and_options_survive_verbatim(tree):
    name = """a "b" 'c' $(d) `e` #f \\ ??/"""
    tree.configure(f"--build={name}")
    tree.make()
    age(tree)
    assert "CC" not in tree.make()
    tree.add_module("src/new.c", "new")
    tree.write("auto/modules", tree.read("auto/modules") + "required new\n")
    tree.write("src/web/page.html", "edited")
    assert "other.o" not in tree.make()
    assert tree.report() == ["core map http_user http_other new", "edited", "/usr/local/weir/", name]


def test_an_outside_module_takes_the_place_it_names(tree):
    tree.add_module("addon/hello.c", "hello")
    tree.write("addon/config", 'before http_user\noptional hello "" "map" hello.c\n')
    tree.configure("--add-module=addon")
    tree.make()
    assert tree.report()[0] == "core map hello http_user http_other"


def test_install_never_overwrites_a_configuration(tree):
    tree.configure("--prefix=/opt/my weir", "--conf-path=/etc/weir/nginx.conf")
    tree.make("install", "DESTDIR=stage")
    assert os.access(tree.dir / "stage/opt/my weir/sbin/weir", os.X_OK)
    for path in ("opt/my weir/man/man8/weir.8", "opt/my weir/logs", "opt/my weir/html", "etc/weir/mime.types"):
        assert (tree.dir / "stage" / path).exists()
    tree.write("stage/etc/weir/nginx.conf", "mine")
    tree.make("install", "DESTDIR=stage")
    assert tree.read("stage/etc/weir/nginx.conf") == "mine"
    assert tree.read("stage/etc/weir/nginx.conf.default") == tree.read("conf/weir.conf")
