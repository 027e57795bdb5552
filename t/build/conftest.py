"""A miniature source tree around the real build system, so that its tests compile next to nothing."""

import shutil

import pytest

from harness import ROOT, run

MODULE_H = """
struct module { const char *name; };
struct module_entry { const struct module *module; unsigned *slot; };
#define MODULE(name) const struct module name##_module = {#name};
"""

MAIN_C = r"""
#include "core/module.h"
#include "paths.h"
#include <stdio.h>

MODULE(core)
extern const struct module_entry module_entries[];
static const char page[] = {
#include "embed/page.inc"
    0};

int main(void)
{
    for (const struct module_entry *entry = module_entries; entry->module; entry++)
        printf("%s ", entry->module->name);
    printf("\n%s\n%s\n%s\n", page, WEIR_PREFIX, WEIR_BUILD);
}
"""

LIBRARIES = """
library absent optional libabsent-dev "" weir-absent.h "" -lweir-absent
"""

MODULES = """
required core
optional map "?absent" "" map.c shared.c
optional http_user "" "map" user
optional http_other "" "" other.c shared.c
optional http_fancy "absent" "" fancy.c
"""


class Tree:
    def __init__(self, scratch):
        self.dir, self.write, self.read = scratch.dir, scratch.write, scratch.read
        for name in ("auto", "conf"):
            shutil.copytree(ROOT / name, self.dir / name)
        for name in ("configure", "Makefile.in", "docs/weir.8"):
            self.write(name, (ROOT / name).read_bytes()).chmod(0o755)
        scratch.write_all({"auto/libraries": LIBRARIES, "auto/modules": MODULES, "src/core/module.h": MODULE_H,
                           "src/main.c": MAIN_C, "src/web/page.html": '<p title="é">', "src/shared.c": "int shared;",
                           "src/fancy.c": "#include <weir-absent.h>"})
        for path, name in (("map", "map"), ("user/user", "http_user"), ("other", "http_other")):
            self.add_module(f"src/{path}.c", name)

    def add_module(self, path, name):
        self.write(path, f'#include "core/module.h"\nMODULE({name})\n')

    def configure(self, *options, check=True):
        return run(["./configure", *options], cwd=self.dir, check=check, timeout=120)

    def refuses(self, *options):
        result = self.configure(*options, check=False)
        assert not result.ok
        return result.stderr

    def make(self, *arguments):
        return run(["make", *arguments], cwd=self.dir, env={"MAKEFLAGS": ""}, timeout=120).output

    def report(self):
        """The built program's module list, page, prefix and build name."""
        return [line.strip() for line in run([self.dir / "objs/weir"]).stdout.splitlines()]


@pytest.fixture
def tree(scratch):
    return Tree(scratch)
