/* Running a request's hooks: its objects in the interpreter, its fiber, and what comes of a hook. */
#include "http/mruby/call.h"

#include <mruby/array.h>
#include <mruby/data.h>
#include <mruby/hash.h>

#define IDLE_FIBER 0
/* What a copy costs beyond its bytes, in the list of fields that it joins. */
#define COPY_OVERHEAD 64

/* Holds a response's body back while its head waits for a script. */
struct gate {
    struct http_stage stage;
    unsigned epoch;
    bool is_open;
};

static const mrb_data_type call_type = {"Nghttpx", NULL};

/* Once a place in `roots` has been filled, this allocates nothing, so it cannot raise. */
static void set_object(struct call *call, enum object kind, mrb_value value)
{
    const struct interpreter *interpreter = call->interpreter;

    mrb_ary_set(interpreter->mrb, interpreter->roots, 1 + (mrb_int)call->seat * OBJECT_KINDS + kind, value);
    call->objects[kind] = value;
}

static void drop_object(struct call *call, enum object kind)
{
    if (mrb_nil_p(call->objects[kind]))
        return;
    call->interpreter->busy_fibers -= kind == OBJECT_FIBER;
    if (kind < OBJECT_CTX)
        DATA_PTR(call->objects[kind]) = NULL;
    set_object(call, kind, mrb_nil_value());
}

static void end_call(struct http_hook *hook)
{
    struct call *call = CONTAINER_OF(hook, struct call, end);

    for (enum object kind = 0; kind < OBJECT_KINDS; kind++)
        drop_object(call, kind);
    *ARRAY_PUSH(call->interpreter->pool, &call->interpreter->free_seats) = call->seat;
}

static void stop_waiting(struct http_producer *producer)
{
    struct call *call = CONTAINER_OF(producer, struct call, waiter);

    call->fetch = NULL;
    drop_object(call, OBJECT_FIBER);
}

struct call *call_find(const struct http_request *r)
{
    return context_data(&r->ctx, &call_type);
}

struct call *call_for(struct http_request *r, struct interpreter *interpreter)
{
    struct call *call = call_find(r);

    if (call)
        return call;
    call = context_add_data(&r->ctx, &call_type, sizeof *call);
    call->r = r;
    call->interpreter = interpreter;
    call->client_method = r->in.method;
    call->seat = interpreter->free_seats.count ? interpreter->free_seats.items[--interpreter->free_seats.count]
                                               : interpreter->seat_count++;
    for (enum object kind = 0; kind < OBJECT_KINDS; kind++)
        call->objects[kind] = mrb_nil_value();
    call->waiter = (struct http_producer){stop_waiting, .watches_client = true};
    call->end.run = end_call;
    http_on_end(r, &call->end);
    return call;
}

struct call *call_of(mrb_state *mrb, mrb_value self)
{
    struct call *call = mrb_data_check_get_ptr(mrb, self, &call_type);

    if (!call || call != interpreter_of(mrb)->running)
        mrb_raisef(mrb, E_RUNTIME_ERROR, "this %T was kept past its request", self);
    return call;
}

mrb_value call_object(struct call *call, enum object kind)
{
    mrb_state *mrb = call->interpreter->mrb;

    if (!mrb_nil_p(call->objects[kind]))
        return call->objects[kind];
    if (kind == OBJECT_CTX) {
        set_object(call, kind, mrb_hash_new(mrb));
    } else {
        set_object(call, kind,
                   mrb_obj_value(Data_Wrap_Struct(mrb, call->interpreter->classes[kind], &call_type, NULL)));
        DATA_PTR(call->objects[kind]) = call;
    }
    return call->objects[kind];
}

struct str call_keep(struct call *call, struct str s)
{
    mrb_state *mrb = call->interpreter->mrb;

    call->copied += s.len + COPY_OVERHEAD;
    if (call->copied > call->interpreter->limit)
        mrb_raise(mrb, E_RUNTIME_ERROR, "too much data for one request (see mruby_memory_limit)");
    return pool_str(call->r->ctx.pool, s);
}

void define_methods(const struct interpreter *interpreter, enum object kind, const struct method *methods)
{
    for (const struct method *method = methods; method->name; method++)
        mrb_define_method(interpreter->mrb, interpreter->classes[kind], method->name, method->function,
                          MRB_ARGS_REQ(method->arguments));
}

static void take_fiber(struct interpreter *interpreter, struct call *call)
{
    mrb_state *mrb = interpreter->mrb;
    mrb_value fiber = mrb_ary_entry(interpreter->roots, IDLE_FIBER);

    if (mrb_nil_p(fiber))
        fiber = mrb_funcall(mrb, mrb_obj_value(interpreter->module), "__fiber", 0);
    set_object(call, OBJECT_FIBER, fiber);
    interpreter->busy_fibers++;
    mrb_ary_set(mrb, interpreter->roots, IDLE_FIBER, mrb_nil_value());
}

static void run_fiber(struct interpreter *interpreter, void *data)
{
    struct call *call = data;
    mrb_state *mrb = interpreter->mrb;

    interpreter_activate(interpreter, &interpreter->apps[call->script->index]);
    if (mrb_nil_p(call->objects[OBJECT_FIBER]))
        take_fiber(interpreter, call);
    const mrb_value args[] = {call->objects[OBJECT_FIBER], call_object(call, OBJECT_ENV)};
    mrb_value outcome = mrb_funcall_argv(mrb, mrb_obj_value(interpreter->module), interpreter->resume, 2, args);

    if (mrb_exception_p(outcome))
        mrb_exc_raise(mrb, outcome);
    if (mrb_nil_p(outcome) && call->fetch)
        return;
    if (!mrb_symbol_p(outcome) || mrb_symbol(outcome) != interpreter->done)
        mrb_raise(mrb, E_RUNTIME_ERROR, "Fiber.yield outside a fiber of the script's own");
    mrb_ary_set(mrb, interpreter->roots, IDLE_FIBER, args[0]);
    stop_waiting(&call->waiter);
}

static void run_directly(struct interpreter *interpreter, void *data)
{
    struct call *call = data;
    const struct app *app = &interpreter->apps[call->script->index];

    interpreter_activate(interpreter, app);
    mrb_value env = call_object(call, OBJECT_ENV);

    mrb_funcall_argv(interpreter->mrb, app->object,
                     call->hook == HOOK_REQUEST ? interpreter->on_req : interpreter->on_resp, 1, &env);
}

/* Returns false after logging. */
static bool run(struct call *call)
{
    struct interpreter *interpreter = call->interpreter;
    struct str problem = STR("it failed when it was loaded");

    interpreter->running = call;
    if (interpreter->apps[call->script->index].is_ready)
        problem =
            interpreter_try(interpreter, interpreter->needs_fibers ? run_fiber : run_directly, call, call->r->ctx.pool);
    interpreter->running = NULL;
    if (!problem.ptr)
        return true;
    log_error(&call->r->ctx.log, LEVEL_ERROR, 0, "mruby: %s of \"%s\" failed: %s",
              call->hook == HOOK_REQUEST ? "on_req" : "on_resp", call->script->path.ptr, problem.ptr);
    stop_waiting(&call->waiter);
    call->skips_hooks = true;
    return false;
}

static int proceed(struct call *call)
{
    struct http_request *r = call->r;

    if (!run(call)) {
        r->out.fields = (struct fields){0};
        return 500;
    }
    if (call->fetch) {
        http_set_producer(r, &call->waiter);
        return STEP_TAKEN;
    }
    if (!call->answer.ptr)
        return call->then ? call->then(r) : STEP_NEXT;
    call->skips_hooks = true;
    r->in.method = call->client_method;
    return http_reply(r, call->status ? call->status : 200, STR(""), call->answer);
}

int call_request_hook(struct call *call, const struct script *script, http_handler *then)
{
    stop_waiting(&call->waiter);
    call->script = script;
    call->hook = HOOK_REQUEST;

    call->then = then;
    return proceed(call);
}

void call_resume(struct call *call)
{
    if (call->hook == HOOK_REQUEST) {
        http_set_producer(call->r, NULL);
        http_resume(call->r, proceed(call));
    } else if (call_is_resuming(call)) {
        http_resume_head(call->r);
    }
}

static bool run_gate(struct http_stage *stage, struct chain *in, bool last, struct chain *out)
{
    stage->busy = !CONTAINER_OF(stage, struct gate, stage)->is_open;
    if (!stage->busy)
        chain_move_all(out, in);
    return true;
}

bool call_is_resuming(const struct call *call)
{
    return call->gate && call->gate->epoch == call->r->epoch;
}

static int postpone(struct call *call)
{
    if (!call_is_resuming(call)) {
        call->gate = POOL_NEW(call->r->ctx.pool, struct gate);
        *call->gate = (struct gate){{run_gate, .takes_files = true, .busy = true}, call->r->epoch};
        http_add_stage(call->r, &call->gate->stage);
    }
    return HTTP_POSTPONE_HEAD;
}

void call_open_gate(struct call *call)
{
    if (call->gate)
        call->gate->is_open = true;
    call->gate = NULL;
}

int call_response_hook(struct call *call, const struct script *script)
{
    struct http_request *r = call->r;

    if (!call->fetch || !call_is_resuming(call)) {
        stop_waiting(&call->waiter);
        call->script = script;
        call->hook = HOOK_RESPONSE;
        call->status = r->out.status;
    }
    if (!run(call))
        return 500;
    if (call->fetch)
        return postpone(call);
    bool has_new_status = call->status != r->out.status;

    /* Under another status, a tunnel would be a body, and a response that had no body would seem to have one. */
    if (!call->answer.ptr && has_new_status && (r->is_tunnel || r->out.status == 204 || r->out.status == 304))
        call->answer = STR("");
    if (has_new_status) {
        r->out.status = r->ctx.status = call->status;
        r->out.reason = STR_NULL;
    }
    if (call->answer.ptr) {
        call->skips_hooks = true;
        r->in.method = call->client_method;
        http_replace_response(r, call->answer);
    }
    return 0;
}

bool call_mend_framing(const struct call *call)
{
    struct http_request *r = call->r;

    if (call->client_method == METHOD_HEAD)
        r->header_only = true;
    if (call->client_method == METHOD_HEAD || r->in.method != METHOD_HEAD)
        return false;
    /* The client expects a body, and later filters may change its length, so it must be a real, empty one. */
    r->in.method = call->client_method;
    http_replace_response(r, STR(""));
    return true;
}
