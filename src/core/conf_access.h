/* The arguments of directives such as dav_access: "user:rw group:r all:r", as a file mode. */
#pragma once

#include "core/conf.h"

conf_setter conf_set_access;

/* clang-format off */
#define CONF_ACCESS(type, field) {conf_set_access, CONF_FIELD(type, field, mode_t), 1, 3, "users:permissions ..."}
/* clang-format on */
