/* Follows a request through the real phases, says what each decides, and stops it before it has any effect. */
#include "http/explain/steps.h"

#include "config.h"
#include "core/hostnames.h"
#include "core/regex.h"
#include "http/core.h"
#include "http/modules/rewrite/rewrite.h"
#include "http/phases.h"

extern const struct module http_explain_module;
extern unsigned http_explain_slot;

struct trail {
    struct location_observer observer;
    struct http_request *r;
    /* The request, as it was last seen. */
    unsigned redirects, forced_status;
    bool in_error_page;
    enum phase phase;
    bool has_location, has_outcome;
    /* A refusal comes between two of this module's handlers, so these say what it would be. */
    const struct scope *judging;     /* whose access rules the request has yet to pass */
    const struct conf_node *barring; /* the "internal" of a location that a client asked for */
};

static bool only_decides(const struct module *module)
{
    static const char *const names[] = {"realip",         "http_require_scheme", "http_rewrite", "access",
                                        "http_try_files", "http_index",          "http_static",  "http_headers",
                                        "http_explain",   "http_not_modified"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (strcmp(module->name, names[i]) == 0)
            return true;
    }
    return false;
}

void explain_prepare(struct cycle *cycle)
{
    cycle->in_use[http_explain_slot] = true;
    http_choose_handlers(cycle, only_decides);
}

static struct trail *trail_of(const struct http_request *r)
{
    return context_data(&r->ctx, &http_explain_module);
}

static void tell_refusal(struct trail *trail)
{
    const struct http_request *r = trail->r;
    const struct scope *rules = trail->judging;
    while (rules && !conf_given(rules, "deny"))
        rules = rules->parent;
    if (rules)
        explain_say(r, "refused", conf_given(rules, "deny"), "allow and deny refuse %s",
                    addr_str(r->ctx.pool, r->ctx.remote, false).ptr);
    else if (trail->barring)
        explain_say(r, "refused", trail->barring, "the location is internal");
    trail->judging = NULL;
    trail->barring = NULL;
}

/* Reports an internal redirect that has happened since the last call. */
static struct trail *catch_up(struct http_request *r)
{
    struct trail *trail = trail_of(r);
    if (r->redirects != trail->redirects) {
        bool has_failed = r->in_error_page != trail->in_error_page || r->forced_status != trail->forced_status;
        const char *cause = has_failed                         ? "error_page"
                            : trail->phase == PHASE_CONTENT    ? "index"
                            : trail->phase == PHASE_PRECONTENT ? "try_files"
                                                               : "rewrite";
        tell_refusal(trail);
        const struct location *location = http_location_of(r->ctx.scope);
        trail->has_location = location && location->kind == LOCATION_NAMED;
        if (trail->has_location)
            explain_say(r, "location", location->scope->node, "%s is named by %s", location->name.ptr, cause);
        else
            explain_say(r, "again", NULL, "%s goes on with %.*s%s%.*s", cause, STR_ARG(r->uri), r->args.len ? "?" : "",
                        STR_ARG(r->args));
        trail->phase = PHASE_POST_READ;
    }
    trail->redirects = r->redirects;
    trail->forced_status = r->forced_status;
    trail->in_error_page = r->in_error_page;
    return trail;
}

static void tell_location(struct location_observer *observer, const struct location *location,
                          enum location_event event)
{
    static const char *const reasons[] = {
        [LOCATION_IS_EXACT] = "matches exactly",
        [LOCATION_LONGEST_PREFIX] = "is the longest prefix",
        [LOCATION_NEEDS_SLASH] = "lacks only its last slash, so it redirects",
        [LOCATION_REGEX_MATCHED] = "is the first regular expression that matches, and beats any prefix",
        [LOCATION_REGEX_MISSED] = "does not match",
        [LOCATION_STOPPED_REGEXES] = "keeps regular expressions from being tried",
        [LOCATION_LIMITS_METHOD] = "applies its limit_except to this method",
    };
    struct trail *trail = catch_up(CONTAINER_OF(observer, struct trail, observer)->r);
    const struct conf_node *node = location->scope->node;
    bool is_taken = event <= LOCATION_REGEX_MATCHED;
    trail->has_location |= is_taken;
    if (is_taken)
        trail->barring = trail->r->internal ? NULL : conf_inherited(location->scope, "internal");
    explain_say(trail->r, is_taken ? "location" : "", node, "%s %s",
                explain_quote(trail->r, node) + strlen("location "), reasons[event]);
}

static void tell_rewrite(struct http_request *r, const struct conf_node *directive, struct str outcome)
{
    catch_up(r);
    explain_say(r, directive->name.ptr, directive, "%.*s", STR_ARG(outcome));
}

static const struct conf_node *in_force(const struct scope *scope, const char *name)
{
    const struct conf_node *node = conf_inherited(scope, name);
    return node && node->count && str_is(node->args[0], "off") ? NULL : node;
}

static bool acts_before_content(const struct module *module)
{
    for (size_t phase = 0; phase < PHASE_CONTENT; phase++) {
        if (module->steps[phase] || (module->http && module->http->phases[phase]))
            return !module->steps[PHASE_LOG]; /* one that logs only counts */
    }
    return false;
}

/* Names the checks that a real request would have had to pass by now. */
static void tell_skipped(const struct http_request *r)
{
    for (const struct module_entry *entry = module_entries; entry->module; entry++) {
        const struct module *module = entry->module;
        if (only_decides(module) || !acts_before_content(module))
            continue;
        const struct directive *row = module->directives;
        while (row && row->name && !(row->levels & IN_LOCATION))
            row++;
        const struct conf_node *node = row && row->name ? in_force(r->ctx.scope, row->name) : NULL;
        if (node)
            explain_say(r, "skipped", node, "%s", explain_quote(r, node));
    }
}

static int stop(struct http_request *r)
{
    trail_of(r)->has_outcome = true;
    return STEP_TAKEN;
}

static int stop_at(struct http_request *r, const struct conf_node *handler)
{
    explain_say(r, "handler", handler, "%s", explain_quote(r, handler));
    return stop(r);
}

static int after_rewrite(struct http_request *r)
{
    struct trail *trail = catch_up(r);
    if (!trail->has_location)
        explain_say(r, "location", NULL, "none matches, so the server's settings apply");
    trail->phase = r->uri_changed ? PHASE_REWRITE : PHASE_PREACCESS;
    trail->judging = r->uri_changed ? NULL : r->ctx.scope;
    return STEP_NEXT;
}

static int after_access(struct http_request *r)
{
    const struct conf_node *try_files = conf_given(r->ctx.scope, "try_files");
    tell_skipped(r);
    if (r->access_status)
        return STEP_NEXT;
    if (try_files)
        explain_say(r, "try_files", try_files, "%s", explain_quote(r, try_files) + strlen("try_files "));
    trail_of(r)->judging = NULL;
    trail_of(r)->phase = PHASE_PRECONTENT;
    return STEP_NEXT;
}

static const struct conf_node *dav_for(const struct http_request *r)
{
    const struct conf_node *node = in_force(r->ctx.scope, "dav_methods");
    for (unsigned i = 0; node && i < node->count; i++) {
        if (str_ieq(node->args[i], r->in.method_name))
            return node;
    }
    return NULL;
}

static int before_content(struct http_request *r)
{
    const struct gateway *gateway;
    const struct pass *pass;
    trail_of(r)->judging = NULL;
    trail_of(r)->phase = PHASE_CONTENT;
    if (http_settings(r)->handler) {
        stop_at(r, http_settings(r)->handler_node);
        unsigned status =
            pass_of_location(r->ctx.scope, &gateway, &pass) ? explain_backend(r, gateway, pass) : explain_route(r);
        return status ? (int)status : STEP_TAKEN;
    }
    const struct location *alias = http_alias_location(r);
    const struct conf_node *root = alias ? conf_given(alias->scope, "alias") : conf_inherited(r->ctx.scope, "root");
    struct str path = http_map_path(r, NULL);
    explain_say(r, "file", root, "%s", path.ptr ? path.ptr : "none, since it would lie outside the root");
    return dav_for(r) ? stop_at(r, dav_for(r)) : STEP_NEXT;
}

static int after_content(struct http_request *r)
{
    const struct conf_node *listing = in_force(r->ctx.scope, "random_index");
    listing = listing ? listing : in_force(r->ctx.scope, "autoindex");
    return listing ? stop_at(r, listing) : STEP_NEXT;
}

static const char *name_reason(struct http_request *r, const struct server_name *name)
{
    struct hostnames wildcard = {.pool = r->ctx.pool};
    if (name->regex)
        return regex_match(name->regex, r->host, NULL) == REGEX_MATCHED ? "is the first regular expression that matches"
                                                                        : NULL;
    hostnames_add(&wildcard, name->text, r);
    return hostnames_find(&wildcard, r->host) ? "is the longest wildcard that matches" : NULL;
}

static void tell_server(struct http_request *r)
{
    const struct server_conf *server = server_conf(r->ctx.server);
    const struct server_name *chosen = NULL;
    const char *reason = NULL;
    ARRAY_FOR(name, &server->names) {
        const char *own = str_eq(name->text, r->host) ? "matches exactly" : name_reason(r, name);
        if (own && (!chosen || (chosen->regex && !name->regex) || str_eq(name->text, r->host))) {
            chosen = name;
            reason = own;
        }
    }
    if (chosen)
        explain_say(r, "server", r->ctx.server->node, "%.*s %s", STR_ARG(chosen->text), reason);
    else
        explain_say(r, "server", r->ctx.server->node, "the address's default, since no server_name matches \"%.*s\"",
                    STR_ARG(r->host));
}

static void tell_response(struct http_request *r)
{
    struct trail *trail = catch_up(r);
    trail->has_outcome = true;
    tell_refusal(trail);
    explain_say(r, "response", NULL, "%u %.*s", r->out.status, STR_ARG(http_reason(r->out.status)));
    fields_remove(&r->out.fields, FIELD_DATE);
    explain_fields(r, &r->out.fields, ": ");
    if (r->out.content_length >= 0)
        explain_say(r, "", NULL, "Content-Length: %jd", (intmax_t)r->out.content_length);
}

static void drop_body(struct http_request *r, struct chain *body, bool last)
{
    if (body)
        chain_clear(body);
}

static size_t no_backlog(const struct http_request *r)
{
    return 0;
}

static void have_no_body(struct http_request *r, size_t taken)
{
}

static void tell_end(struct http_request *r)
{
    const struct trail *trail = trail_of(r);
    if (trail && !trail->has_outcome)
        explain_say(r, "response", NULL, "none: the connection is closed, with status %u in the log", r->ctx.status);
}

const struct http_transport explain_transport = {.send_head = tell_response,
                                                 .send_body = drop_body,
                                                 .backlog = no_backlog,
                                                 .want_body = have_no_body,
                                                 .release = tell_end,
                                                 .ends_when_empty = true};

void explain_run(struct http_request *r, unsigned status)
{
    struct trail *trail = context_add_data(&r->ctx, &http_explain_module, sizeof(*trail));
    *trail = (struct trail){{tell_location}, r};
    http_observe_locations(r, &trail->observer);
    if (WEIR_HAVE_HTTP_REWRITE)
        http_rewrite_trace(r, tell_rewrite);
    tell_server(r);
    if (status)
        http_fail(r, status);
    else
        http_request_start(r);
}

static const struct http_hooks hooks = {.phases = {[PHASE_REWRITE] = after_rewrite,
                                                   [PHASE_ACCESS] = after_access,
                                                   [PHASE_PRECONTENT] = before_content,
                                                   [PHASE_CONTENT] = after_content}};

const struct module http_explain_module = {.name = "http_explain", .http = &hooks};
