/* Checking passwords against a file as htpasswd writes it. It blocks and may be slow, so call it on the work pool. */
#pragma once

#include "core/pool.h"

enum password_result { PASSWORD_RIGHT, PASSWORD_WRONG, PASSWORD_NO_USER, PASSWORD_NO_FILE, PASSWORD_READ_FAILED };

/* The first line for `user` decides. The last two results set errno. */
enum password_result password_check(struct pool *pool, const char *path, struct str user, struct str password);
