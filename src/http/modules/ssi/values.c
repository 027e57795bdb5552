/* SSI's variables, the values that name them, and the expressions of "if". */
#include "core/regex.h"
#include "http/modules/ssi/page.h"

static const char store_key;

struct ssi_store *ssi_store_of(struct context *ctx)
{
    struct ssi_store *store = context_data(ctx->main, &store_key);
    if (!store) {
        store = context_add_data(ctx->main, &store_key, sizeof(*store));
        store->variables.pool = store->blocks.pool = ctx->main->pool;
    }
    return store;
}

bool ssi_reserve(struct ssi_page *page, size_t len)
{
    if (page->store->size + len > SSI_STORE_LIMIT)
        return ssi_error(page, "SSI variables and blocks take more than %zu bytes", SSI_STORE_LIMIT);
    page->store->size += len;
    return true;
}

struct str ssi_keep(struct ssi_page *page, struct str text)
{
    return ssi_reserve(page, text.len + sizeof(struct table_entry)) ? pool_str(page->ctx->main->pool, text) : STR_NULL;
}

bool ssi_assign(struct ssi_page *page, struct str name, struct str value)
{
    struct pool *pool = page->ctx->main->pool;
    value = ssi_keep(page, value);
    if (!value.ptr || !ssi_reserve(page, name.len))
        return false;
    struct str *kept = POOL_NEW(pool, struct str);
    *kept = value;
    table_put(&page->store->variables, pool_lower(pool, name), kept);
    return true;
}

struct str ssi_date(struct pool *pool, struct str format, bool in_gmt)
{
    time_t now = clock_wall();
    /* strftime() would take a time in GMT for a local one. */
    if (str_is(format, "%s"))
        return pool_number(pool, (uint64_t)now);

    struct tm date;
    char buffer[2048];
    (in_gmt ? gmtime_r : localtime_r)(&now, &date);
    return pool_str(pool, str_of(buffer, strftime(buffer, sizeof(buffer), format.ptr, &date)));
}

/* Getters allocate in the request's pool, and a page may ask any number of times, so what they take is counted. */
static bool get_variable(struct ssi_page *page, struct str name, struct str *value)
{
    if (!ssi_reserve(page, 0))
        return false;
    size_t before = pool_growth(page->ctx->pool);
    const struct variable *variable = variable_find(page->ctx, name);
    *value = variable ? variable_get(page->ctx, variable) : STR_NULL;
    page->store->size += pool_growth(page->ctx->pool) - before;
    return true;
}

bool ssi_lookup(struct ssi_page *page, struct str name, struct str *value)
{
    name = pool_lower(page->scratch, name);
    const struct str *own = table_get(&page->store->variables, name);
    if (name.len == 1 && char_is_digit(name.ptr[0]))
        *value = page->captures[name.ptr[0] - '0'];
    else if (own)
        *value = *own;
    else if (str_is(name, "date_local") || str_is(name, "date_gmt"))
        *value = ssi_date(page->scratch, page->time_format, str_is(name, "date_gmt"));
    else
        return get_variable(page, name, value);
    return true;
}

/* Takes "name" or "{name}". The result is empty if there is no name, and absent if the brace is not closed. */
static struct str take_name(struct str *text)
{
    bool braced = str_skip(text, "{");
    size_t len = str_name_length(*text);
    struct str name = str_take(*text, len);
    *text = str_drop(*text, len);
    return !braced || (len && str_skip(text, "}")) ? name : STR_NULL;
}

static bool is_escapable(char c)
{
    return c == '\\' || c == '\'' || c == '"' || c == '$';
}

struct str ssi_expand(struct ssi_page *page, struct str source)
{
    struct text value = TEXT_IN(page->scratch);
    for (struct str rest = source; rest.len;) {
        if (!str_skip(&rest, "$")) {
            size_t backslash = rest.ptr[0] == '\\' && rest.len > 1 && is_escapable(rest.ptr[1]);
            text_char(&value, rest.ptr[backslash]);
            rest = str_drop(rest, backslash + 1);
            continue;
        }
        struct str name = take_name(&rest);
        struct str part = STR("$");
        if (name.len && !ssi_lookup(page, name, &part))
            return STR_NULL;
        if (!name.ptr || value.len + part.len > SSI_STORE_LIMIT) {
            ssi_error(page, "%s in \"%.*s\"", name.ptr ? "too long values" : "invalid variable name", STR_ARG(source));
            return STR_NULL;
        }
        text_add(&value, part);
    }
    return text_str(&value);
}

static void keep_captures(struct ssi_page *page, const struct regex *regex, const struct str *groups, unsigned count)
{
    for (unsigned i = 0; i < SSI_CAPTURES; i++)
        page->captures[i] = i < count && groups[i].ptr ? ssi_keep(page, groups[i]) : STR_NULL;
    for (unsigned i = 1; i < count; i++) {
        struct str name = regex_group_name(regex, i);
        if (name.ptr)
            ssi_assign(page, name, groups[i]);
    }
}

static enum regex_result match(struct ssi_page *page, struct str subject, struct str pattern)
{
    struct str problem = STR_NULL;
    const struct regex *regex = regex_compile_in(page->scratch, pattern, false, &problem);
    if (!regex) {
        ssi_error(page, "%.*s", STR_ARG(problem));
        return REGEX_FAILED;
    }
    unsigned count = regex_group_count(regex) + 1;
    struct str *groups = POOL_ARRAY(page->scratch, struct str, count);
    enum regex_result result = regex_groups(regex, subject, groups, count);
    if (result == REGEX_FAILED)
        ssi_error(page, "the SSI expression could not be matched");
    if (result == REGEX_MATCHED && count > 1)
        keep_captures(page, regex, groups, count);
    return result;
}

static bool compare(struct ssi_page *page, struct str left, struct str right, bool negated)
{
    bool is_regex = right.len > 1 && right.ptr[0] == '/' && right.ptr[right.len - 1] == '/';
    if (is_regex)
        right = str_of(right.ptr + 1, right.len - 2);
    else if (str_starts(right, STR("\\/")))
        right = str_drop(right, 1);

    right = ssi_expand(page, right);
    if (!right.ptr)
        return false;
    if (!is_regex)
        return str_eq(left, right) != negated;
    return match(page, left, right) == (negated ? REGEX_MISSED : REGEX_MATCHED);
}

bool ssi_test(struct ssi_page *page, struct str expression)
{
    struct str rest = ssi_trim(expression);
    size_t len = 0;
    while (len < rest.len && !ssi_is_space(rest.ptr[len]) && rest.ptr[len] != '=' && rest.ptr[len] != '!')
        len++;
    struct str left = ssi_expand(page, str_take(rest, len));
    rest = ssi_trim(str_drop(rest, len));
    if (!left.ptr || !rest.len)
        return left.len > 0;

    bool negated = str_skip(&rest, "!");
    if (!str_skip(&rest, "="))
        return ssi_error(page, "invalid expression in \"%.*s\"", STR_ARG(expression));
    return compare(page, left, ssi_trim(rest), negated);
}
