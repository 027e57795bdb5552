/* Runs the rewrite module's scripts. */
#include "http/modules/rewrite/rewrite.h"
#include "http/modules/rewrite/script.h"
#include "http/open_file.h"
#include "http/output.h"

#include <errno.h>
#include <sys/stat.h>

/* A statement's result is a phase handler's, which ends the script, or this. */
#define GO_ON (-1)

struct run {
    struct http_request *r;
    bool logs;
    bool has_rewritten;
    rewrite_tracer *tracer;
    const struct conf_node *node; /* of the statement in hand */
};

enum audience { FOR_TRACER, FOR_LOG_TOO };

void http_rewrite_trace(struct http_request *r, rewrite_tracer *tracer)
{
    rewrite_tracer **kept = context_add_data(&r->ctx, &http_rewrite_module, sizeof(*kept));
    *kept = tracer;
}

PRINTF(3, 4) static void report(const struct run *run, enum audience audience, const char *format, ...)
{
    bool logs = run->logs && audience == FOR_LOG_TOO;
    if (!logs && !run->tracer)
        return;

    struct text text = TEXT_IN(run->r->ctx.pool);
    va_list args;
    va_start(args, format);
    text_vprintf(&text, format, args);
    va_end(args);
    if (logs)
        log_error(&run->r->ctx.log, LEVEL_NOTICE, 0, "%s", text_str(&text).ptr);
    if (run->tracer)
        run->tracer(run->r, run->node, text_str(&text));
}

/* Unlike other matches, these always replace the captures, if need be with none. */
static enum regex_result match(const struct run *run, const struct regex *regex, struct str subject)
{
    struct context *ctx = &run->r->ctx;
    ctx->captures = (struct captures){0};
    enum regex_result result = regex_match(regex, subject, ctx);
    report(run, FOR_LOG_TOO, "\"%.*s\" %s \"%.*s\"", STR_ARG(regex_pattern(regex)),
           result == REGEX_MATCHED ? "matches" : "does not match", STR_ARG(subject));
    return result;
}

/* Captures come from the decoded path, so those bound for a query or a redirect are encoded again. Variables go in
 * as they are. */
static void add_encoded(struct text *out, const struct template *template, struct http_request *r)
{
    if (template->is_constant) {
        text_add(out, template->source);
        return;
    }
    ARRAY_FOR(part, &template->parts) {
        bool encodes = part->kind == PART_CAPTURE && r->uri_was_escaped;
        text_escaped(out, template_part_value(part, &r->ctx), encodes ? ESCAPE_ARGS : ESCAPE_NONE);
    }
}

/* In "set" and "if", captures are encoded until the script's first rewrite, and raw after it. */
static struct str operand_value(const struct run *run, const struct template *template)
{
    if (run->has_rewritten || !run->r->uri_was_escaped)
        return template_eval(template, &run->r->ctx);
    struct text value = TEXT_IN(run->r->ctx.pool);
    add_encoded(&value, template, run->r);
    return text_str(&value);
}

static bool test_file(struct http_request *r, char test, struct str name)
{
    if (!name.len || str_find_char(name, '\0') >= 0)
        return false;
    struct str path = pool_join(r->ctx.pool, str_c(name.ptr[0] == '/' ? "" : r->ctx.cycle->options->prefix), name);
    enum file_kind kind;
    if (!http_test_file(r, path, &kind)) {
        if (!file_error_is_absence(errno))
            log_error(&r->ctx.log, LEVEL_CRIT, errno, "stat() \"%s\" failed", path.ptr);
        return false;
    }

    struct stat status;
    if (test == 'x')
        return stat(path.ptr, &status) == 0 && status.st_mode & S_IXUSR;
    return test == 'e' ? kind != FILE_SPECIAL : kind == (test == 'f' ? FILE_REGULAR : FILE_DIRECTORY);
}

/* Returns false if the condition could not be evaluated. */
static bool evaluate(const struct run *run, const struct condition *condition, bool *holds)
{
    struct context *ctx = &run->r->ctx;
    struct str value = condition->variable ? variable_get(ctx, condition->variable) : STR_NULL;
    enum regex_result result = REGEX_MISSED;
    switch (condition->kind) {
    case TEST_TRUE:
        *holds = str_is_true(value);
        break;
    case TEST_EQUAL:
        *holds = str_eq(value, operand_value(run, condition->operand));
        break;
    case TEST_MATCH:
        result = match(run, condition->regex, value.ptr ? value : STR(""));
        *holds = result == REGEX_MATCHED;
        break;
    case TEST_FILE:
        *holds = test_file(run->r, condition->file_test, operand_value(run, condition->operand));
        break;
    }
    *holds = *holds != condition->negated;
    return result != REGEX_FAILED;
}

/* Up to its query, a redirect's URL has the escapes of visible characters decoded, except those of " # $ % and !. */
static void add_decoded_url(struct text *out, struct str url)
{
    bool in_query = false;
    for (size_t i = 0; i < url.len; i++) {
        char c = url.ptr[i];
        if (c == '%' && !in_query && i + 2 < url.len) {
            int high = char_hex_value(url.ptr[i + 1]), low = char_hex_value(url.ptr[i + 2]);
            int decoded = high >= 0 && low >= 0 ? high * 16 + low : 0;
            if (decoded > '%' && decoded < 0x7f) {
                c = (char)decoded;
                i += 2;
            }
        }
        in_query |= c == '?';
        text_char(out, c);
    }
}

static void add_old_args(struct text *out, const struct rewrite_rule *rule, const struct http_request *r)
{
    if (!rule->keeps_args || !r->args.len)
        return;
    text_char(out, rule->query ? '&' : '?');
    text_add(out, r->args);
}

static int redirect(const struct run *run, const struct rewrite_rule *rule)
{
    struct http_request *r = run->r;
    struct text encoded = TEXT_IN(r->ctx.pool), url = TEXT_IN(r->ctx.pool);
    add_encoded(&encoded, rule->path, r);
    if (rule->query) {
        text_char(&encoded, '?');
        add_encoded(&encoded, rule->query, r);
    }
    add_decoded_url(&url, text_str(&encoded));
    add_old_args(&url, rule, r);

    report(run, FOR_LOG_TOO, "rewritten redirect: \"%s\"", text_str(&url).ptr);
    http_set_location(r, text_str(&url));
    return (int)rule->redirect;
}

static int stay_in_location(struct http_request *r)
{
    r->location_is_stale |= r->uri_changed;
    r->uri_changed = false;
    return STEP_NEXT;
}

static int replace_uri(const struct run *run, const struct rewrite_rule *rule)
{
    struct http_request *r = run->r;
    struct str uri = template_eval(rule->path, &r->ctx);
    if (!uri.len) {
        log_error(&r->ctx.log, LEVEL_ERROR, 0, "the rewritten URI has a zero length");
        return 500;
    }

    if (rule->query) {
        struct text args = TEXT_IN(r->ctx.pool);
        add_encoded(&args, rule->query, r);
        add_old_args(&args, rule, r);
        r->args = text_str(&args);
    } else if (!rule->keeps_args) {
        r->args.len = 0;
    }
    r->uri = uri;
    r->internal = r->uri_changed = true;
    r->uri_is_original = false;
    report(run, FOR_LOG_TOO, "rewritten data: \"%.*s\", args: \"%.*s\"", STR_ARG(r->uri), STR_ARG(r->args));

    if (rule->flag == REWRITE_BREAK)
        return stay_in_location(r);
    return rule->flag == REWRITE_LAST ? STEP_NEXT : GO_ON;
}

static int run_rule(struct run *run, const struct rewrite_rule *rule)
{
    enum regex_result result = match(run, rule->regex, run->r->uri);
    if (result != REGEX_MATCHED)
        return result == REGEX_MISSED ? GO_ON : 500;
    run->has_rewritten = true;
    return rule->redirect ? redirect(run, rule) : replace_uri(run, rule);
}

static int run_reply(const struct run *run, const struct reply *reply)
{
    struct http_request *r = run->r;
    unsigned status = reply->status;
    struct str text = template_eval(reply->text, &r->ctx);
    report(run, FOR_TRACER, "returns %u", status);

    if ((status >= 301 && status <= 303) || status == 307 || status == 308) {
        http_set_location(r, text);
        return (int)status;
    }
    if (status >= 400 && !reply->text)
        return (int)status;
    return http_reply(r, status, STR_NULL, text);
}

static int run_assignment(const struct run *run, const struct assignment *assignment)
{
    struct str value = operand_value(run, assignment->value);
    variable_set(&run->r->ctx, assignment->variable, value);
    report(run, FOR_TRACER, "$%s is \"%.*s\"", assignment->variable->name, STR_ARG(value));
    return GO_ON;
}

static int run_script(struct run *run, const struct scope *scope);

/* A server's "if" that fails adds its body's length to `*position`. */
static int run_branch(struct run *run, const struct branch *branch, size_t *position)
{
    bool holds = false;
    if (!evaluate(run, &branch->condition, &holds))
        return 500;
    report(run, FOR_TRACER, "the condition is %s", holds ? "true" : "false");
    if (!holds)
        *position += branch->body_length;
    if (!holds || !branch->scope)
        return GO_ON;
    context_set_scope(&run->r->ctx, branch->scope);
    return run_script(run, branch->scope);
}

static int run_statement(struct run *run, const struct statement *statement, size_t *position)
{
    run->node = statement->node;
    switch (statement->kind) {
    case STATEMENT_IF:
        return run_branch(run, &statement->branch, position);
    case STATEMENT_REWRITE:
        return run_rule(run, &statement->rule);
    case STATEMENT_RETURN:
        return run_reply(run, &statement->reply);
    case STATEMENT_SET:
        return run_assignment(run, &statement->assignment);
    case STATEMENT_BREAK:
        break;
    }
    report(run, FOR_TRACER, "stops the script");
    return stay_in_location(run->r);
}

static int run_script(struct run *run, const struct scope *scope)
{
    const struct http_rewrite_conf *conf = http_rewrite_conf(scope);
    const struct script *script = &conf->script;
    int result = GO_ON;
    for (size_t i = 0; script->owner == scope && i < script->statements.count && result == GO_ON; i++) {
        run->logs = conf->logs;
        result = run_statement(run, &script->statements.items[i], &i);
    }
    return result;
}

static int run_phase(struct http_request *r, const struct scope *scope)
{
    if (http_rewrite_conf(scope)->script.owner != scope)
        return STEP_NEXT;
    rewrite_tracer *const *tracer = context_data(r->ctx.main, &http_rewrite_module);
    struct run run = {r, .tracer = tracer ? *tracer : NULL};
    int result = run_script(&run, scope);
    return result == GO_ON ? STEP_NEXT : result;
}

int rewrite_run_server(struct http_request *r)
{
    int result = run_phase(r, r->ctx.server);
    r->uri_changed = false;
    return result;
}

int rewrite_run_location(struct http_request *r)
{
    return r->ctx.scope == r->ctx.server ? STEP_NEXT : run_phase(r, r->ctx.scope);
}
