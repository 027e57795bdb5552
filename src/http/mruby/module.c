/* mruby_file: a cycle's scripts, an interpreter for each loop, and the order in which hooks run. */
#include "http/mruby/call.h"
#include "http/mruby/script.h"

#define LEAST_MEMORY ((size_t)1024 * 1024)

struct mruby_conf {
    const struct script *of_server, *of_location;
    size_t memory_limit;
};

MODULE_CONF(http_mruby, struct mruby_conf)

struct scripts {
    ARRAY(struct script *) all;
    struct table by_path; /* absolute, and as written */
    unsigned local;
};

static struct scripts *scripts_of(const struct cycle *cycle)
{
    return cycle->shared[http_mruby_slot];
}

/* Declares each NAME in `var["NAME"] =`, unless something else provides it, so that it needs no "set". */
static void declare_assigned_variables(struct conf *cf, struct str source)
{
    for (ssize_t at; (at = str_find(source, STR("var["))) >= 0;) {
        source = str_trim(str_drop(source, (size_t)at + strlen("var[")));
        bool is_quoted = str_skip(&source, "\"") || str_skip(&source, "'");

        if (!is_quoted && !str_skip(&source, ":"))
            continue;
        size_t len = str_name_length(source);
        struct str name = str_take(source, len), rest = str_trim(str_drop(source, len + is_quoted));

        if (len && str_skip(&rest, "]") && str_starts(str_trim(rest), STR("=")) &&
            !str_starts(str_trim(rest), STR("==")) && !variable_use(cf, name)->get)
            variable_declare(cf, name, VAR_WEAK, NULL, NULL);
    }
}

const struct script *script_load(struct conf *cf, struct str path, bool optional)
{
    struct scripts *scripts = scripts_of(cf->cycle);
    struct str absolute = conf_file_path(cf, path);
    struct script *script = table_get(&scripts->by_path, absolute);

    conf_use_module(cf, http_mruby_slot);
    if (!script) {
        struct str source = optional ? conf_read_optional_file(cf, absolute) : conf_read_file(cf, absolute);

        if (!source.ptr && !optional)
            return NULL;
        script = POOL_NEW(cf->pool, struct script);
        *script = (struct script){(unsigned)scripts->all.count, absolute, source, .is_optional = true, cf->node};
        *ARRAY_PUSH(cf->pool, &scripts->all) = script;
        table_put(&scripts->by_path, absolute, script);
        declare_assigned_variables(cf, source);
    }
    script->is_optional &= optional;
    table_put(&scripts->by_path, pool_str(cf->pool, path), script);
    return script;
}

const struct script *script_find(const struct cycle *cycle, struct str path)
{
    return table_get(&scripts_of(cycle)->by_path, path);
}

static struct interpreter *create_interpreter(const struct cycle *cycle)
{
    return interpreter_create(http_mruby_conf(cycle->realms[REALM_HTTP])->memory_limit, scripts_of(cycle)->all.count);
}

static void destroy_interpreter(void *interpreter)
{
    interpreter_destroy(interpreter);
}

static void begin(struct conf *cf)
{
    struct scripts *scripts = cycle_shared(cf->cycle, http_mruby_slot, sizeof *scripts);

    scripts->by_path.pool = cf->pool;
    scripts->local = cycle_reserve_local(cf->cycle, destroy_interpreter);
}

/* A trial evaluation, so that a script that cannot start fails the load and not the requests. */
static void try_script(struct conf *cf, struct interpreter *interpreter, struct script *script)
{
    struct str problem = script->source.ptr ? interpreter_compile(interpreter, script, cf->pool) : STR("no such file");
    const struct app *app = &interpreter->apps[script->index];

    if (!problem.ptr)
        problem = interpreter_evaluate(interpreter, script, cf->pool);
    conf_point_at(cf, script->node);
    if (problem.ptr && script->is_optional) {
        script->bytecode = STR_NULL;
        conf_warn(cf, "the optional script \"%s\" is left out: %s", script->path.ptr, problem.ptr);
    } else if (problem.ptr) {
        conf_error(cf, "the script \"%s\" cannot be loaded: %s", script->path.ptr, problem.ptr);
    } else if (!app->has_request_hook && !app->has_response_hook) {
        conf_warn(cf, "the script \"%s\" does not end with an object that has on_req or on_resp, such as \"App.new\"",
                  script->path.ptr);
    }
}

static void finish(struct conf *cf)
{
    const struct scripts *scripts = scripts_of(cf->cycle);

    if (!scripts->all.count || cf->cycle->options->inspecting)
        return;
    struct interpreter *interpreter = create_interpreter(cf->cycle);

    ARRAY_FOR(script, &scripts->all)
        try_script(cf, interpreter, *script);
    interpreter_destroy(interpreter);
}

static void loop_start(struct cycle *cycle)
{
    const struct scripts *scripts = scripts_of(cycle);

    if (!scripts->all.count)
        return;
    struct interpreter *interpreter = *cycle_local(cycle, scripts->local) = create_interpreter(cycle);

    ARRAY_FOR(script, &scripts->all) {
        struct str problem =
            (*script)->bytecode.ptr ? interpreter_evaluate(interpreter, *script, interpreter->pool) : STR_NULL;

        if (problem.ptr)
            log_error(NULL, LEVEL_ERROR, 0, "mruby: the script \"%s\" cannot be loaded: %s", (*script)->path.ptr,
                      problem.ptr);
    }
}

/* The request's call if the script has this hook, or has failed to load and so must fail the request; or NULL. */
static struct call *call_if_hooked(struct http_request *r, const struct script *script, enum hook hook)
{
    if (!script || !script->bytecode.ptr || r->ended)
        return NULL;
    struct interpreter *interpreter = *cycle_local(r->ctx.cycle, scripts_of(r->ctx.cycle)->local);
    const struct app *app = &interpreter->apps[script->index];

    if (app->is_ready ? !(hook == HOOK_REQUEST ? app->has_request_hook : app->has_response_hook) : script->is_optional)
        return NULL;
    struct call *call = call_for(r, interpreter);

    return call->skips_hooks ? NULL : call;
}

static int run_server_script(struct http_request *r)
{
    const struct script *script = r->parent ? NULL : http_mruby_conf(r->ctx.server)->of_server;
    struct call *call = r->in_error_page ? NULL : call_if_hooked(r, script, HOOK_REQUEST);

    if (!call || call->server_has_run)
        return STEP_NEXT;
    call->server_has_run = true;
    return call_request_hook(call, script, NULL);
}

static int run_location_script(struct http_request *r)
{
    const struct script *script = http_mruby_conf(r->ctx.scope)->of_location;
    struct call *call = call_if_hooked(r, script, HOOK_REQUEST);

    return call ? call_request_hook(call, script, NULL) : STEP_NEXT;
}

int script_serve(struct http_request *r, const struct script *script, http_handler *then)
{
    struct call *call = call_if_hooked(r, script, HOOK_RESPONSE);

    if (call) {
        call->handler_script = script;
        call->handler_redirects = r->redirects;
    }
    call = call_if_hooked(r, script, HOOK_REQUEST);
    return call ? call_request_hook(call, script, then) : then(r);
}

static int run_response_hooks(struct http_request *r)
{
    struct call *call = call_find(r);
    const struct mruby_conf *conf = http_mruby_conf(r->ctx.scope);
    const struct script *const scripts[] = {call && call->handler_redirects == r->redirects ? call->handler_script
                                                                                            : NULL,
                                            conf->of_location, r->parent ? NULL : conf->of_server};
    bool is_own_page = r->forced_status || r->in_error_page;
    int status = 0;

    if (call && call_mend_framing(call))
        return 0;
    for (unsigned step = call && call_is_resuming(call) ? call->response_step : 0;
         step < COUNT_OF(scripts) && !status && !is_own_page; step++) {
        if (!call_if_hooked(r, scripts[step], HOOK_RESPONSE))
            continue;
        call = call_find(r);
        call->response_step = step;
        status = call_response_hook(call, scripts[step]);
    }
    if (call && !status)
        call_open_gate(call);
    return status;
}

static bool set_file(struct conf *cf, void *field)
{
    struct mruby_conf *conf = cf->module_conf;
    const struct script **script = cf->level == IN_LOCATION ? &conf->of_location : &conf->of_server;

    if (cf->count == 2 && !str_is(cf->args[1], "optional"))
        return conf_invalid(cf, cf->args[1]);
    *script = NULL;
    return str_is(cf->args[0], "off") || (*script = script_load(cf, cf->args[0], cf->count == 2));
}

static bool set_memory_limit(struct conf *cf, void *field)
{
    return conf_set_size(cf, field) &&
           (*(size_t *)field >= LEAST_MEMORY || conf_error(cf, "\"mruby_memory_limit\" must be at least 1m"));
}

static const struct directive directives[] = {
    {"mruby_file", IN_HTTP_ANY, CONF_CUSTOM(struct mruby_conf, of_server, set_file, 1, 2, "file [optional] | off", 0),
     NULL,
     "Run this script's on_req and on_resp: in http or server before the location is chosen, in a location after its "
     "access checks. An optional script that does not load is left out."},
    {"mruby_memory_limit", IN_HTTP, CONF_CUSTOM(struct mruby_conf, memory_limit, set_memory_limit, 1, 1, "size", 0),
     "64m", "The memory of each loop's interpreter. A script that needs more gets NoMemoryError."},
    {0},
};

static const struct http_hooks hooks = {
    .phases = {[PHASE_SERVER_REWRITE] = run_server_script, [PHASE_PRECONTENT] = run_location_script},
    .filter = run_response_hooks,
};

const struct module http_mruby_module = {
    .name = "http_mruby",
    .directives = directives,
    .conf_size = sizeof(struct mruby_conf),
    .begin = begin,
    .finish = finish,
    .loop_start = loop_start,
    .http = &hooks,
};
