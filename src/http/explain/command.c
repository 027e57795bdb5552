/* Makes the request that --explain asks about, as a client's connection would. */
#include "core/log_control.h"
#include "core/regex.h"
#include "event/process/load.h"
#include "event/tls/secure.h"
#include "event/tls/server.h"
#include "http/explain/explain.h"
#include "http/explain/steps.h"
#include "http/h1/parse.h"

struct question {
    struct pool *pool;
    bool is_secure;
    struct endpoint endpoint;
    struct str target, method;
    struct fields fields;
    struct addr from;
};

PRINTF(1, 2) static bool refuse(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    (void)fputs("weir: ", stderr);
    (void)vfprintf(stderr, format, args);
    (void)fputc('\n', stderr);
    va_end(args);
    return false;
}

static bool read_url(struct question *question, struct str url)
{
    struct str rest = url;
    rest = str_cut(&rest, '#');
    question->is_secure = str_istarts(rest, STR("https://"));
    if (!question->is_secure && !str_istarts(rest, STR("http://")))
        return refuse("\"%s\" is not a URL that starts with \"http://\" or \"https://\"", url.ptr);
    rest = str_drop(rest, strlen(question->is_secure ? "https://" : "http://"));
    size_t authority_len = MIN(strcspn(rest.ptr, "/?"), rest.len);
    const char *problem = endpoint_parse(&question->endpoint, str_take(rest, authority_len));
    if (problem)
        return refuse("%s in \"%s\"", problem, url.ptr);
    rest = str_drop(rest, authority_len);
    question->target = pool_join(question->pool, str_starts(rest, STR("/")) ? STR("") : STR("/"), rest);
    if (!question->endpoint.port)
        question->endpoint.port = question->is_secure ? 443 : 80;
    return true;
}

static bool read_option(struct question *question, struct str option, struct str value)
{
    struct field field;
    if (!value.ptr)
        return refuse("option \"%.*s\" requires a value", STR_ARG(option));
    if (str_is(option, "-X")) {
        question->method = value;
        if (http_method_of(value) == METHOD_CONNECT)
            return refuse("CONNECT takes no URL, so --explain cannot follow it");
        return field_name_is_valid(value) || refuse("\"%s\" is not a method", value.ptr);
    }
    if (str_is(option, "--from"))
        return addr_parse_ip(&question->from, value) || refuse("\"%s\" is not an IP address", value.ptr);
    if (strpbrk(value.ptr, "\r\n") || !h1_parse_field(value, &field))
        return refuse("\"%s\" is not a header such as \"Name: value\"", value.ptr);
    fields_push(&question->fields, question->pool, field);
    return true;
}

static bool read_question(struct question *question, const str_array *operands)
{
    for (size_t i = 0; i < operands->count; i++) {
        struct str word = operands->items[i], value = str_drop(word, 2);
        bool is_short = str_starts(word, STR("-X")) || str_starts(word, STR("-H"));
        if (is_short || str_is(word, "--from")) {
            if (!is_short || !value.len)
                value = ++i < operands->count ? operands->items[i] : STR_NULL;
            if (!read_option(question, is_short ? str_take(word, 2) : word, value))
                return false;
        } else if (question->target.ptr || str_starts(word, STR("-"))) {
            return refuse("--explain does not take \"%s\"; \"weir -h\" lists the options", word.ptr);
        } else if (!read_url(question, word)) {
            return false;
        }
    }
    return question->target.ptr || refuse("--explain needs a URL, such as http://example.com/path");
}

static bool serves_http(const struct binding *binding)
{
    return binding && binding->type == SOCK_STREAM && binding->default_server->realm == REALM_HTTP;
}

/* A name is not looked up. Of the addresses with its port, one that has a server of that name is the likeliest. */
static const struct binding *choose_binding(const struct question *question, const struct cycle *cycle)
{
    struct addr literal = question->endpoint.addr;
    if (literal.len) {
        addr_set_port(&literal, question->endpoint.port);
        const struct binding *binding = binding_for_address(cycle, &literal, SOCK_STREAM);
        return serves_http(binding) ? binding : NULL;
    }
    struct str name = pool_lower(question->pool, question->endpoint.host);
    const struct binding *best = NULL;
    int best_merit = -1;
    ARRAY_FOR(each, listen_bindings(cycle)) {
        const struct addr *addr = &(*each)->addr;
        if (!serves_http(*each) || addr_port(addr) != question->endpoint.port)
            continue;
        int merit = 4 * (binding_find_server(*each, name, NULL) != NULL) +
                    2 * (str_is(name, "localhost") ? addr_is_loopback(addr) : addr_is_wildcard(addr)) +
                    (addr->any.sa_family == AF_INET);
        if (merit > best_merit) {
            best = *each;
            best_merit = merit;
        }
    }
    return best;
}

#if WEIR_HAVE_SSL
static struct str no_fact(const struct secure_client *secure, enum secure_fact fact, struct pool *pool)
{
    return STR_NULL;
}

static void release_security(struct secure_info *info)
{
    struct secure_client *secure = CONTAINER_OF(info, struct secure_client, info);
    secure_clear(secure);
    free(secure);
}

/* As after a handshake with the URL's host name and no client certificate. Returns false if that would be refused. */
static bool secure_client(struct client *client, const struct question *question, const struct binding *binding)
{
    static const struct secure_ops ops = {no_fact};
    struct secure_client *secure = NEW(struct secure_client);
    secure->info = (struct secure_info){&ops, release_security};
    client->secure = &secure->info;
    if (!question->endpoint.addr.len)
        secure_set_server_name(secure, question->endpoint.host);
    const struct ssl_conf *conf =
        ssl_conf(secure_handshake_server(secure_named_server(secure, binding, NULL), binding));
    if (conf->loaded)
        secure->terms = conf->loaded->terms;
    return !conf->rejects_handshake;
}
#endif

static unsigned give_head(struct http_request *r, const struct question *question)
{
    r->in.method_name = question->method;
    r->in.method = http_method_of(question->method);
    r->in.version = HTTP_11;
    unsigned status = http_request_target(r, question->target);
    if (!status && !fields_has(&question->fields, FIELD_HOST))
        status = http_request_field(r, (struct field){STR("Host"), question->endpoint.authority, FIELD_HOST});
    ARRAY_FOR(field, &question->fields)
        status = status ? status : http_request_field(r, *field);
    r->wants_upgrade = fields_has(&r->in.fields, FIELD_UPGRADE);
    return status;
}

static void send_request(const struct question *question, const struct binding *binding)
{
    struct client *client = client_create();
    struct addr local = question->endpoint.addr.len ? question->endpoint.addr : binding->addr;
    addr_set_port(&local, question->endpoint.port);
    client_set_local(client, &local);
    client->remote = question->from;
    bool is_admitted = true;
#if WEIR_HAVE_SSL
    is_admitted = !question->is_secure || secure_client(client, question, binding);
#endif
    struct http_request *r = http_request_create(client, binding, &explain_transport, NULL);
    client_release(client);
    explain_say(r, "request", NULL, "%s %s, from %s", question->method.ptr, question->target.ptr,
                addr_str(question->pool, &question->from, false).ptr);
    explain_say(r, "listen", binding->node, "%s", addr_str(question->pool, &binding->addr, true).ptr);
    if (is_admitted)
        explain_run(r, give_head(r, question));
    else
        explain_say(r, "result", NULL, "ssl_reject_handshake refuses the connection");
    http_abort(r, STATUS_CLIENT_GONE);
}

static bool answer(const struct question *question, struct cycle *cycle)
{
    const struct binding *binding = choose_binding(question, cycle);
    if (!binding)
        return refuse("no http server listens on %.*s:%u", STR_ARG(question->endpoint.host), question->endpoint.port);
    if (question->is_secure && !binding->ssl)
        return refuse("%s has no \"ssl\", so https cannot reach it",
                      addr_str(question->pool, &binding->addr, true).ptr);
    if (!loop_create(0, ENGINE_EPOLL))
        return refuse("starting an event loop failed: %m");
    explain_prepare(cycle);
    cycle_current = cycle_hold(cycle);
    send_request(question, binding);
    cycle_current = NULL;
    cycle_release(cycle);
    loop_destroy();
    return true;
}

static bool load_and_answer(const struct cycle_options *given, const struct question *question)
{
    struct cycle_options options = *given;
    struct text transcript = TEXT_IN(question->pool), cause = TEXT_IN(question->pool);
    options.inspecting = true;
    log_set_startup(-1);
    struct cycle *cycle = load_configuration(&options, NULL, &transcript, &cause);
    (void)fputs(text_str(&transcript).ptr, stderr);
    if (!cycle)
        return false;
    bool is_answered = answer(question, cycle);
    cycle_destroy(cycle);
    regex_thread_end();
    return is_answered;
}

int explain_command(const struct cycle_options *options, const str_array *operands)
{
    struct question question = {.pool = pool_create(), .method = STR("GET")};
    addr_parse_ip(&question.from, STR("127.0.0.1"));
    bool is_answered = read_question(&question, operands) && load_and_answer(options, &question);
    pool_destroy(question.pool);
    return is_answered ? EXIT_SUCCESS : EXIT_FAILURE;
}
