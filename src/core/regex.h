/* Regular expressions, on PCRE2 with JIT. Compiled at load time; any thread may match. */
#pragma once

#include "core/variable.h"

struct regex;

/* Declares each named group as a variable. Returns NULL after conf_error(). */
const struct regex *regex_compile(struct conf *cf, struct str pattern, bool ignore_case);
/* For patterns met at run time: no JIT and no variables. Returns NULL and says why in `*error`. */
const struct regex *regex_compile_in(struct pool *pool, struct str pattern, bool ignore_case, struct str *error);

struct str regex_pattern(const struct regex *regex);
unsigned regex_group_count(const struct regex *regex);
/* Absent if the group has no name. */
struct str regex_group_name(const struct regex *regex, unsigned group);

enum regex_result {
    REGEX_FAILED = -1, /* a match limit was reached, and logged: fail the request, since a rule went unchecked */
    REGEX_MISSED,
    REGEX_MATCHED,
};

/* On a match, sets the context's captures and named variables as nginx does. `subject` must last as long as
 * the context. With a NULL context it only tests. */
enum regex_result regex_match(const struct regex *regex, struct str subject, struct context *ctx);

/* Fills up to `count` groups, the whole match first, and touches no context. An unset group is absent. */
enum regex_result regex_groups(const struct regex *regex, struct str subject, struct str *groups, unsigned count);

/* Frees this thread's match data; call it before the thread ends. */
void regex_thread_end(void);
