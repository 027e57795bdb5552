/* Regular expressions on PCRE2, and the captures and variables that a match sets. */
#include "core/regex.h"

#include "core/conf_loader.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#define MATCH_LIMIT 10000000
#define HEAP_LIMIT_KB (16 * 1024)
#define JIT_STACK_START ((size_t)32 << 10)
#define JIT_STACK_LIMIT ((size_t)1 << 20)
#define FEWEST_PAIRS 16
#define ERROR_TEXT_SIZE 256

struct named_group {
    unsigned group;
    const struct variable *variable;
};

struct regex {
    pcre2_code *code;
    struct str pattern;
    uint32_t group_count;
    ARRAY(struct named_group) names;
};

static _Thread_local struct {
    pcre2_match_data *data;
    uint32_t pairs;
    pcre2_match_context *limits;
    pcre2_jit_stack *stack;
} matcher;

static void free_code(void *code)
{
    pcre2_code_free(code);
}

static struct regex *compile(struct pool *pool, struct str pattern, bool ignore_case, struct str *error)
{
    int cause;
    PCRE2_SIZE offset;
    pattern = pool_str(pool, pattern);
    pcre2_code *code =
        pcre2_compile((PCRE2_SPTR)pattern.ptr, pattern.len, ignore_case ? PCRE2_CASELESS : 0, &cause, &offset, NULL);
    if (!code) {
        PCRE2_UCHAR words[ERROR_TEXT_SIZE];
        pcre2_get_error_message(cause, words, sizeof(words));
        *error = pool_printf(pool, "pcre2_compile() failed: %s in \"%s\"", (const char *)words, pattern.ptr);
        if (offset < pattern.len)
            *error = pool_printf(pool, "%s at \"%s\"", error->ptr, pattern.ptr + offset);
        return NULL;
    }
    pool_cleanup(pool, free_code, code);
    struct regex *regex = POOL_NEW(pool, struct regex);
    regex->code = code;
    regex->pattern = pattern;
    pcre2_pattern_info(code, PCRE2_INFO_CAPTURECOUNT, &regex->group_count);
    return regex;
}

const struct regex *regex_compile_in(struct pool *pool, struct str pattern, bool ignore_case, struct str *error)
{
    return compile(pool, pattern, ignore_case, error);
}

/* An entry of PCRE2's name table is the group's number in two bytes, then its name. */
struct str regex_group_name(const struct regex *regex, unsigned group)
{
    uint32_t count = 0, entry_size = 0;
    PCRE2_SPTR entry = NULL;
    pcre2_pattern_info(regex->code, PCRE2_INFO_NAMECOUNT, &count);
    pcre2_pattern_info(regex->code, PCRE2_INFO_NAMEENTRYSIZE, &entry_size);
    pcre2_pattern_info(regex->code, PCRE2_INFO_NAMETABLE, &entry);
    for (; count; count--, entry += entry_size) {
        if (((unsigned)entry[0] << 8 | entry[1]) == group)
            return str_c((const char *)entry + 2);
    }
    return STR_NULL;
}

static bool declare_names(struct conf *cf, struct regex *regex)
{
    for (unsigned group = 1; group <= regex->group_count; group++) {
        struct str name = regex_group_name(regex, group);
        if (!name.ptr)
            continue;
        const struct variable *variable = variable_declare(cf, name, 0, NULL, NULL);
        if (!variable)
            return false;
        *ARRAY_PUSH(cf->pool, &regex->names) = (struct named_group){group, variable};
    }
    return true;
}

/* A pattern that many servers repeat is compiled once. */
const struct regex *regex_compile(struct conf *cf, struct str pattern, bool ignore_case)
{
    struct conf_loader *loader = cf->loader;
    const char manner[] = {(char)cf->scope->realm, (char)ignore_case};
    struct str key = pool_join(loader->scratch, str_of(manner, sizeof(manner)), pattern), error = STR_NULL;
    struct regex *regex = table_get(&loader->regexes, key);
    if (regex)
        return regex;
    regex = compile(cf->pool, pattern, ignore_case, &error);
    if (!regex)
        conf_error(cf, "%.*s", STR_ARG(error));
    if (!regex || !declare_names(cf, regex))
        return NULL;
    if (!cf->cycle->options->testing && !cf->cycle->options->inspecting)
        pcre2_jit_compile(regex->code, PCRE2_JIT_COMPLETE); /* where that fails, the interpreter serves */
    table_put(&loader->regexes, key, regex);
    return regex;
}

struct str regex_pattern(const struct regex *regex)
{
    return regex->pattern;
}

unsigned regex_group_count(const struct regex *regex)
{
    return regex->group_count;
}

void regex_thread_end(void)
{
    pcre2_match_data_free(matcher.data);
    pcre2_match_context_free(matcher.limits);
    pcre2_jit_stack_free(matcher.stack);
    memset(&matcher, 0, sizeof(matcher));
}

static void prepare_matcher(uint32_t pairs)
{
    regex_thread_end();
    matcher.pairs = MAX(pairs, FEWEST_PAIRS);
    matcher.data = pcre2_match_data_create(matcher.pairs, NULL);
    matcher.limits = pcre2_match_context_create(NULL);
    if (!matcher.data || !matcher.limits)
        abort();
    pcre2_set_match_limit(matcher.limits, MATCH_LIMIT);
    pcre2_set_heap_limit(matcher.limits, HEAP_LIMIT_KB);
    matcher.stack = pcre2_jit_stack_create(JIT_STACK_START, JIT_STACK_LIMIT, NULL);
    pcre2_jit_stack_assign(matcher.limits, NULL, matcher.stack);
}

/* `subject` is not absent. */
static enum regex_result run(const struct regex *regex, struct str subject, const struct log *log)
{
    if (UNLIKELY(regex->group_count >= matcher.pairs))
        prepare_matcher(regex->group_count + 1);
    int result = pcre2_match(regex->code, (PCRE2_SPTR)subject.ptr, subject.len, 0, 0, matcher.data, matcher.limits);
    if (result >= 0)
        return REGEX_MATCHED;
    if (result == PCRE2_ERROR_NOMATCH)
        return REGEX_MISSED;
    PCRE2_UCHAR words[ERROR_TEXT_SIZE];
    pcre2_get_error_message(result, words, sizeof(words));
    log_error(log, LEVEL_ERROR, 0, "pcre2_match() failed: %s on \"%.*s\" using \"%s\"", (const char *)words,
              STR_ARG(str_take(subject, ERROR_TEXT_SIZE)), regex->pattern.ptr);
    return REGEX_FAILED;
}

static void read_groups(const struct regex *regex, struct str subject, struct str *groups, unsigned count)
{
    const PCRE2_SIZE *pair = pcre2_get_ovector_pointer(matcher.data);
    for (unsigned i = 0; i < count; i++, pair += 2) {
        bool is_set = i <= regex->group_count && pair[0] != PCRE2_UNSET && pair[0] <= pair[1];
        groups[i] = is_set ? str_of(subject.ptr + pair[0], pair[1] - pair[0]) : STR_NULL;
    }
}

enum regex_result regex_groups(const struct regex *regex, struct str subject, struct str *groups, unsigned count)
{
    if (!subject.ptr)
        subject = STR("");
    enum regex_result result = run(regex, subject, NULL);
    if (result == REGEX_MATCHED)
        read_groups(regex, subject, groups, count);
    return result;
}

/* Groups that share a name are neighbours, and one that took no part does not undo one that did. */
static void set_names(const struct regex *regex, const struct str *groups, struct context *ctx)
{
    ARRAY_FOR(name, &regex->names) {
        if (groups[name->group].ptr)
            variable_set(ctx, name->variable, groups[name->group]);
        else if (name == regex->names.items || name[-1].variable != name->variable)
            variable_set(ctx, name->variable, STR(""));
    }
}

enum regex_result regex_match(const struct regex *regex, struct str subject, struct context *ctx)
{
    if (!subject.ptr)
        subject = STR("");
    enum regex_result result = run(regex, subject, ctx ? &ctx->log : NULL);
    if (result != REGEX_MATCHED || !ctx)
        return result;
    ctx->captures.count = 0;
    if (!regex->group_count)
        return result;
    unsigned count = regex->group_count + 1;
    struct str *groups = pool_raw(ctx->pool, count * sizeof(*groups));
    read_groups(regex, subject, groups, count);
    ctx->captures = (struct captures){groups, count};
    set_names(regex, groups, ctx);
    return result;
}
