/* Strings with $variables and $1 captures, compiled at load time. */
#pragma once

#include "core/escape.h"
#include "core/variable.h"

enum template_part_kind { PART_TEXT, PART_VARIABLE, PART_CAPTURE };

struct template_part {
    enum template_part_kind kind;
    unsigned capture;
    struct str text;
    const struct variable *variable;
};

struct template
{
    struct str source; /* NUL-terminated */
    bool is_constant;  /* then `source` is the value */
    ARRAY(struct template_part) parts;
};

/* `source` is a NUL-terminated string or a part of one. Pass an argument's own bytes: a copy forgets which "$" came
 * from the environment, and so is text. Returns NULL after conf_error(). */
const struct template *template_compile(struct conf *cf, struct str source);
bool template_has_variables(const struct conf *cf, struct str source);

/* Never absent, and not always NUL-terminated. A NULL template gives "". */
struct str template_eval(const struct template *template, struct context *ctx);
/* One part's value; absent if its variable or capture is. */
struct str template_part_value(const struct template_part *part, struct context *ctx);
/* Appends the value, escaping what variables and captures put in. */
void template_write(const struct template *template, struct context *ctx, struct text *out, enum escape escape);

/* Whether any value is neither empty nor "0". */
bool templates_any_true(const template_array *templates, struct context *ctx);

/* A size such as "10k"; an empty or malformed value is `fallback`, and a malformed one is logged. */
size_t template_size(const struct template *template, struct context *ctx, size_t fallback);
