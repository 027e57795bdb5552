/* Reads if, rewrite, return, set and break into a script for each server and location. */
#include "core/lookup_block.h"
#include "http/modules/rewrite/script.h"

static bool add_statement(struct conf *cf, struct script *script, struct statement statement)
{
    statement.node = cf->node;
    script->owner = cf->scope;
    *ARRAY_PUSH(cf->pool, &script->statements) = statement;
    return true;
}

static bool read_comparison(struct conf *cf, struct condition *condition, struct str sign, struct str operand)
{
    struct str kind = sign;
    condition->negated = str_skip(&kind, "!");
    if (str_is(kind, "=")) {
        condition->kind = TEST_EQUAL;
        condition->operand = template_compile(cf, operand);
        return condition->operand != NULL;
    }
    if (!str_is(kind, "~") && !str_is(kind, "~*"))
        return conf_error(cf, "unexpected \"%.*s\" in condition", STR_ARG(sign));
    condition->kind = TEST_MATCH;
    condition->regex = regex_compile(cf, operand, kind.len == 2);
    return condition->regex != NULL;
}

static bool read_test(struct conf *cf, struct condition *condition, const struct str *words, size_t count)
{
    struct str first = words[0];
    if ((count == 1 || count == 3) && str_skip(&first, "$") && first.len) {
        condition->variable = variable_use(cf, first);
        return count == 1 || read_comparison(cf, condition, words[1], words[2]);
    }

    condition->negated = str_skip(&first, "!");
    if (count != 2 || !str_skip(&first, "-") || first.len != 1 || !strchr("fdex", first.ptr[0]))
        return conf_error(cf, "invalid condition \"%.*s\"", STR_ARG(words[0]));
    condition->kind = TEST_FILE;
    condition->file_test = first.ptr[0];
    condition->operand = template_compile(cf, words[1]);
    return condition->operand != NULL;
}

/* The parentheses are words of their own, or stuck to the first and last words. */
static bool read_condition(struct conf *cf, struct condition *condition)
{
    size_t count = cf->count;
    struct str *words = POOL_ARRAY(cf->pool, struct str, count);
    memcpy(words, cf->args, count * sizeof(*words));
    struct str *last = &words[count - 1];
    if (!str_skip(&words[0], "(") || !str_ends(*last, STR(")")))
        return conf_error(cf, "invalid condition: expected it in parentheses");

    last->len--;
    count -= !last->len;
    if (count && !words[0].len) {
        words++;
        count--;
    }
    return count ? read_test(cf, condition, words, count) : conf_error(cf, "invalid condition: it is empty");
}

static bool set_if(struct conf *cf, void *field)
{
    struct script *script = field;
    struct statement statement = {STATEMENT_IF};
    bool ok = read_condition(cf, &statement.branch.condition);
    if (cf->level == IN_LOCATION)
        statement.branch.scope = conf_open_block(cf, IN_LOCATION_IF);
    add_statement(cf, script, statement);

    if (cf->level == IN_SERVER) {
        size_t body = script->statements.count;
        conf_inline_block(cf, IN_SERVER_IF);
        script->statements.items[body - 1].branch.body_length = script->statements.count - body;
    }
    return ok;
}

static bool is_url(struct str text)
{
    return str_starts(text, STR("http://")) || str_starts(text, STR("https://")) || str_starts(text, STR("$scheme"));
}

static bool read_flag(struct conf *cf, struct rewrite_rule *rule, struct str flag)
{
    if (str_is(flag, "last"))
        rule->flag = REWRITE_LAST;
    else if (str_is(flag, "break"))
        rule->flag = REWRITE_BREAK;
    else if (str_is(flag, "redirect"))
        rule->redirect = 302;
    else if (str_is(flag, "permanent"))
        rule->redirect = 301;
    else
        return conf_invalid(cf, flag);
    return true;
}

static bool set_rewrite(struct conf *cf, void *field)
{
    struct str rest = cf->args[1];
    if (!rest.len)
        return conf_error(cf, "empty replacement");

    struct rewrite_rule rule = {.keeps_args = !str_ends(rest, STR("?")), .redirect = is_url(rest) ? 302 : 0};
    if (cf->count == 3 && !read_flag(cf, &rule, cf->args[2]))
        return false;
    rest.len -= !rule.keeps_args;
    rule.regex = regex_compile(cf, cf->args[0], false);
    rule.path = template_compile(cf, str_cut(&rest, '?'));
    if (rest.ptr)
        rule.query = template_compile(cf, rest);
    if (!rule.regex || !rule.path || (rest.ptr && !rule.query))
        return false;
    return add_statement(cf, field, (struct statement){STATEMENT_REWRITE, .rule = rule});
}

static bool set_return(struct conf *cf, void *field)
{
    int64_t status = str_to_number(cf->args[0]);
    struct str text = cf->count == 2 ? cf->args[1] : STR_NULL;
    if (cf->count == 1 && is_url(cf->args[0])) {
        status = 302;
        text = cf->args[0];
    }
    if (status < 0 || status > 999)
        return conf_error(cf, "invalid return code \"%s\"", cf->args[0].ptr);

    struct reply reply = {(unsigned)status, text.len ? template_compile(cf, text) : NULL};
    return (reply.text || !text.len) && add_statement(cf, field, (struct statement){STATEMENT_RETURN, .reply = reply});
}

static struct str get_uninitialized(struct context *ctx, const struct variable *variable)
{
    if (http_rewrite_conf(ctx->scope)->warns_uninitialized)
        log_error(&ctx->log, LEVEL_WARN, 0, "using uninitialized \"%s\" variable", variable->name);
    variable_set(ctx, variable, STR(""));
    return STR("");
}

static bool set_assignment(struct conf *cf, void *field)
{
    struct str name = conf_variable_name(cf, cf->args[0]);
    if (!name.ptr)
        return false;
    struct assignment assignment = {variable_declare(cf, name, VAR_CHANGEABLE | VAR_WEAK, get_uninitialized, NULL),
                                    template_compile(cf, cf->args[1])};
    return assignment.variable && assignment.value &&
           add_statement(cf, field, (struct statement){STATEMENT_SET, .assignment = assignment});
}

static bool set_break(struct conf *cf, void *field)
{
    return add_statement(cf, field, (struct statement){STATEMENT_BREAK});
}

#define IN_ANY_IF (IN_SERVER_IF | IN_LOCATION_IF)
#define IN_SCRIPT (IN_SERVER | IN_LOCATION | IN_ANY_IF)
#define STATEMENT(setter, least, most, syntax, flags)                                                                  \
    CONF_CUSTOM(struct http_rewrite_conf, script, setter, least, most, syntax, CONF_REPEAT | CONF_LOCAL | (flags))

static const struct directive directives[] = {
    {"if", IN_SERVER | IN_LOCATION, STATEMENT(set_if, 1, CONF_MANY, "(condition) { ... }", CONF_BLOCK), NULL,
     "Run the block, and in a location take its settings, if the condition holds: $variable, $variable with "
     "= != ~ ~* !~ or !~* and an operand, or -f -d -e -x or their negations and a file."},
    {"rewrite", IN_SCRIPT, STATEMENT(set_rewrite, 2, 3, "regex replacement [last | break | redirect | permanent]", 0),
     NULL, "Change a URI that matches, or redirect. A replacement that ends in \"?\" drops the old query."},
    {"return", IN_SCRIPT, STATEMENT(set_return, 1, 2, "code [text] | [code] URL", 0), NULL,
     "Answer with this status, and a body or a redirect. 444 closes the connection."},
    {"set", IN_SCRIPT, STATEMENT(set_assignment, 2, 2, "$variable value", 0), NULL, "Give a variable a value."},
    {"break", IN_SCRIPT, STATEMENT(set_break, 0, 0, "", 0), NULL,
     "Skip the remaining if, rewrite, return and set directives, and stay in this location."},
    {"rewrite_log", IN_HTTP_ANY | IN_ANY_IF, CONF_FLAG(struct http_rewrite_conf, logs), "off",
     "Log each match and rewrite to the error log, at the notice level."},
    {"uninitialized_variable_warn", IN_HTTP_ANY | IN_ANY_IF, CONF_FLAG(struct http_rewrite_conf, warns_uninitialized),
     "on", "Warn when a variable is read before \"set\" has given it a value."},
    {0},
};

static const struct http_hooks hooks = {
    .phases = {[PHASE_SERVER_REWRITE] = rewrite_run_server, [PHASE_REWRITE] = rewrite_run_location},
};

const struct module http_rewrite_module = {
    .name = "http_rewrite",
    .directives = directives,
    .conf_size = sizeof(struct http_rewrite_conf),
    .http = &hooks,
};
