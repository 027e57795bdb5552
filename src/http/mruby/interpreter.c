/* Making an interpreter, capping its memory, evaluating scripts in it and describing its exceptions. */
#include "http/mruby/call.h"

#include <malloc.h>
#include <mruby/array.h>
#include <mruby/class.h>
#include <mruby/compile.h>
#include <mruby/dump.h>
#include <mruby/error.h>
#include <mruby/proc.h>
#include <mruby/variable.h>

#define MOST_FRAMES 20
#define MOST_MESSAGE 512
#define FIBER_RESERVE_SHARE 16
#define FIBER_ROOM ((size_t)16 * 1024)
#define MOST_STACK ((uintptr_t)1024 * 1024)

/* A hook runs on a fiber, which goes on to serve other requests. It yields :done after each, yields nil
 * to wait for a fetch, and returns an exception. */
static const char prelude[] = "module Nghttpx\n"
                              "  Fetched = Struct.new(:status, :headers, :body)\n"
                              "  class Env\n"
                              "    def fetch(uri, method: 'GET', headers: nil, body: nil)\n"
                              "      __start_fetch(uri, method, headers, body)\n"
                              "      Fiber.yield\n"
                              "      Fetched.new(*__fetched)\n"
                              "    end\n"
                              "  end\n"
                              "  def self.__fiber\n"
                              "    Fiber.new do |env|\n"
                              "      begin\n"
                              "        while true\n"
                              "          env.phase == 1 ? env.__app.on_req(env) : env.__app.on_resp(env)\n"
                              "          env = Fiber.yield(:done)\n"
                              "        end\n"
                              "      rescue Exception => error\n"
                              "        error\n"
                              "      end\n"
                              "    end\n"
                              "  end\n"
                              "  def self.__resume(fiber, env)\n"
                              "    fiber.resume(env)\n"
                              "  end\n"
                              "end\n";

/* When this refuses, mruby collects its garbage, asks again, and then raises NoMemoryError. */
static void *allocate(mrb_state *mrb, void *memory, size_t size, void *data)
{
    struct interpreter *interpreter = data;
    size_t before = malloc_usable_size(memory);

    if (!size) {
        interpreter->used -= before;
        free(memory);
        return NULL;
    }
    /* Methods such as Array#join recurse in C without a limit, but they allocate at each level. */
    if ((uintptr_t)__builtin_frame_address(0) < interpreter->stack_floor) {
        interpreter->was_too_deep = true;
        return NULL;
    }
    if (size > before && size - before > interpreter->limit - MIN(interpreter->used, interpreter->limit))
        return NULL;
    memory = memory_resize(memory, size);
    interpreter->used += malloc_usable_size(memory) - before;
    return memory;
}

static bool is_nearly_full(const struct interpreter *interpreter)
{
    /* With no other hook waiting, one may run in the reserve, or a script could never again free what it holds. */
    size_t room = interpreter->busy_fibers ? interpreter->limit / FIBER_RESERVE_SHARE : FIBER_ROOM;

    return interpreter->used + room > interpreter->limit;
}

/* Fiber#initialize. mruby's own cannot bear a refusal part of the way through. And clients decide how many hooks
 * wait on fibers, so some room must stay in which those can finish. */
static mrb_value initialize_fiber(mrb_state *mrb, mrb_value self)
{
    const struct interpreter *interpreter = interpreter_of(mrb);

    if (is_nearly_full(interpreter))
        mrb_full_gc(mrb);
    if (is_nearly_full(interpreter))
        mrb_exc_raise(mrb, mrb_obj_value(mrb->nomem_err));
    return interpreter->initialize_fiber(mrb, self);
}

static void guard_fibers(struct interpreter *interpreter)
{
    mrb_state *mrb = interpreter->mrb;
    struct RClass *fiber = mrb_class_get(mrb, "Fiber");
    mrb_method_t original = mrb_method_search(mrb, fiber, mrb_intern_lit(mrb, "initialize"));

    interpreter->initialize_fiber = MRB_METHOD_CFUNC(original);
    mrb_define_method(mrb, fiber, "initialize", initialize_fiber, MRB_ARGS_BLOCK());
}

struct errand {
    interpreter_task *task;
    void *data;
};

static mrb_value run_errand(mrb_state *mrb, void *data)
{
    const struct errand *errand = data;

    errand->task(interpreter_of(mrb), errand->data);
    return mrb_nil_value();
}

struct description {
    mrb_value exception;
    struct text text;
};

static mrb_value describe(mrb_state *mrb, void *data)
{
    struct description *description = data;
    struct text *text = &description->text;

    text_printf(text, "%s: ", mrb_obj_classname(mrb, description->exception));
    text_add(text, str_take(string_of(mrb, mrb_funcall(mrb, description->exception, "message", 0)), MOST_MESSAGE));
    mrb_value frames = mrb_funcall(mrb, description->exception, "backtrace", 0);

    for (mrb_int i = 0; mrb_array_p(frames) && i < MIN(RARRAY_LEN(frames), MOST_FRAMES); i++) {
        struct str frame = string_of(mrb, mrb_ary_entry(frames, i));

        if (!str_starts(frame, STR("(unknown)")))
            text_printf(text, ", from %.*s", STR_ARG(str_take(frame, MOST_MESSAGE)));
    }
    return mrb_nil_value();
}

struct str interpreter_try(struct interpreter *interpreter, interpreter_task *task, void *data, struct pool *pool)
{
    const size_t allowance = (size_t)1024 * 1024; /* so that running out of memory can be described too */
    mrb_state *mrb = interpreter->mrb;
    int arena = mrb_gc_arena_save(mrb);
    uintptr_t outer_floor = interpreter->stack_floor;
    mrb_bool failed;

    interpreter->stack_floor = outer_floor ? outer_floor : (uintptr_t)__builtin_frame_address(0) - MOST_STACK;
    interpreter->was_too_deep = false;
    struct description description = {mrb_protect_error(mrb, run_errand, &(struct errand){task, data}, &failed),
                                      TEXT_IN(pool)};

    if (failed) {
        interpreter->limit += allowance;
        mrb_protect_error(mrb, describe, &description, &(mrb_bool){0});
        interpreter->limit -= allowance;
        if (mrb_ptr(description.exception) == mrb->nomem_err)
            text_add(&description.text,
                     interpreter->was_too_deep ? STR(" (recursion is too deep)") : STR(" (see mruby_memory_limit)"));
    }
    interpreter->stack_floor = outer_floor;
    mrb_gc_arena_restore(mrb, arena);
    return failed ? text_str(&description.text) : STR_NULL;
}

struct listing {
    struct interpreter *interpreter;
    top_name_array *names;
};

static void list_name(const struct listing *listing, struct top_name found)
{
    ARRAY_FOR(builtin, &listing->interpreter->builtins)
        if (builtin->name == found.name && builtin->is_method == found.is_method)
            return;
    *ARRAY_PUSH(listing->interpreter->pool, listing->names) = found;
}

static int list_constant(mrb_state *mrb, mrb_sym name, mrb_value value, void *data)
{
    if (char_is_alpha(mrb_sym_name(mrb, name)[0]))
        list_name(data, (struct top_name){name, false, value});
    return 0;
}

static int list_method(mrb_state *mrb, mrb_sym name, mrb_method_t method, void *data)
{
    if (!MRB_METHOD_UNDEF_P(method) && MRB_METHOD_PROC_P(method))
        list_name(data, (struct top_name){name, true, mrb_obj_value(MRB_METHOD_PROC(method))});
    return 0;
}

/* Lists the top-level names that are not built in. */
static void list_names(struct interpreter *interpreter, top_name_array *names)
{
    mrb_state *mrb = interpreter->mrb;

    mrb_iv_foreach(mrb, mrb_obj_value(mrb->object_class), list_constant, &(struct listing){interpreter, names});
    mrb_mt_foreach(mrb, mrb->object_class, list_method, &(struct listing){interpreter, names});
}

static void hide_names(struct interpreter *interpreter)
{
    mrb_state *mrb = interpreter->mrb;
    top_name_array names = {0};

    list_names(interpreter, &names);
    ARRAY_FOR(each, &names) {
        if (each->is_method)
            mrb_remove_method(mrb, mrb->object_class, each->name);
        else
            mrb_const_remove(mrb, mrb_obj_value(mrb->object_class), each->name);
    }
    interpreter->active = NULL;
}

void interpreter_activate(struct interpreter *interpreter, const struct app *app)
{
    mrb_state *mrb = interpreter->mrb;

    if (interpreter->active == app)
        return;
    interpreter->active = NULL;
    ARRAY_FOR(each, &app->names) {
        mrb_method_t method;

        if (each->is_method) {
            MRB_METHOD_FROM_PROC(method, mrb_proc_ptr(each->value));
            mrb_define_method_raw(mrb, mrb->object_class, each->name, method);
        } else {
            mrb_const_set(mrb, mrb_obj_value(mrb->object_class), each->name, each->value);
        }
    }
    interpreter->active = app;
}

static void raise_pending(mrb_state *mrb)
{
    struct RObject *exception = mrb->exc;

    mrb->exc = NULL;
    if (exception)
        mrb_exc_raise(mrb, mrb_obj_value(exception));
}

/* As a method, it gives the script a frame of its own, whose variables outlive it in closures. */
static mrb_value load_bytecode(mrb_state *mrb, mrb_value self)
{
    const char *bytecode;
    mrb_int len;

    mrb_get_args(mrb, "s", &bytecode, &len);
    mrb_value code = mrb_load_irep_buf_cxt(mrb, bytecode, (size_t)len, &(mrbc_context){.no_exec = true});

    raise_pending(mrb);
    struct RProc *proc = mrb_proc_ptr(code);

    /* It is top-level code, and not a block of this method's. */
    proc->upper = NULL;
    MRB_PROC_SET_TARGET_CLASS(proc, mrb->object_class);
    mrb_value object = mrb_top_run(mrb, proc, mrb_top_self(mrb), 0);

    raise_pending(mrb);
    return object;
}

static void evaluate(struct interpreter *interpreter, void *data)
{
    const struct script *script = data;
    struct app *app = &interpreter->apps[script->index];
    mrb_state *mrb = interpreter->mrb;

    hide_names(interpreter);
    app->object = mrb_funcall(mrb, mrb_obj_value(interpreter->module), "__load", 1,
                              mrb_str_new_static(mrb, script->bytecode.ptr, script->bytecode.len));
    mrb_gc_register(mrb, app->object);
    list_names(interpreter, &app->names);
    ARRAY_FOR(each, &app->names)
        mrb_gc_register(mrb, each->value);
    app->has_request_hook = mrb_respond_to(mrb, app->object, interpreter->on_req);
    app->has_response_hook = mrb_respond_to(mrb, app->object, interpreter->on_resp);
    app->is_ready = true;
    interpreter->needs_fibers |= str_find(script->source, STR("fetch")) >= 0;
}

struct str interpreter_evaluate(struct interpreter *interpreter, const struct script *script, struct pool *pool)
{
    struct script copy = *script;

    return interpreter_try(interpreter, evaluate, &copy, pool);
}

struct compilation {
    struct script *script;
    struct pool *pool;
    mrbc_context *context;
    struct mrb_parser_state *parser;
    struct str problem;
};

static void compile(struct interpreter *interpreter, void *data)
{
    struct compilation *job = data;
    struct script *script = job->script;
    struct str source = script->source;
    mrb_state *mrb = interpreter->mrb;
    uint8_t *bytecode;
    size_t len;

    str_skip(&source, "\xef\xbb\xbf");
    job->context = mrbc_context_new(mrb);
    job->context->capture_errors = true;
    mrbc_filename(mrb, job->context, script->path.ptr);
    job->parser = mrb_parse_nstring(mrb, source.ptr, source.len, job->context);
    if (job->parser && job->parser->nerr) {
        const struct mrb_parser_message *first = job->parser->error_buffer;

        job->problem = pool_printf(job->pool, "%s:%u: %s", script->path.ptr, first->lineno,
                                   first->message ? first->message : "syntax error");
        return;
    }
    const struct RProc *proc = job->parser ? mrb_generate_code(mrb, job->parser) : NULL;

    if (!proc || mrb_dump_irep(mrb, proc->body.irep, MRB_DUMP_DEBUG_INFO, &bytecode, &len) != MRB_DUMP_OK) {
        job->problem = pool_printf(job->pool, "%s: code generation failed", script->path.ptr);
        return;
    }
    script->bytecode = pool_str(job->pool, str_of((const char *)bytecode, len));
    mrb_free(mrb, bytecode);
}

struct str interpreter_compile(struct interpreter *interpreter, struct script *script, struct pool *pool)
{
    struct compilation job = {script, pool};
    struct str raised = interpreter_try(interpreter, compile, &job, pool);

    if (job.parser)
        mrb_parser_free(job.parser);
    if (job.context)
        mrbc_context_free(interpreter->mrb, job.context);
    return raised.ptr ? raised : job.problem;
}

static void furnish(struct interpreter *interpreter, void *data)
{
    static const char *const names[OBJECT_CTX] = {"Env", "Request", "Response", "Variables"};
    mrb_state *mrb = interpreter->mrb;
    struct RClass *module = interpreter->module = mrb_define_module(mrb, "Nghttpx");
    top_name_array builtins = {0};

    mrb_define_const(mrb, module, "REQUEST_PHASE", mrb_fixnum_value(HOOK_REQUEST));
    mrb_define_const(mrb, module, "RESPONSE_PHASE", mrb_fixnum_value(HOOK_RESPONSE));
    mrb_define_class_method(mrb, module, "__load", load_bytecode, MRB_ARGS_REQ(1));
    for (enum object kind = 0; kind < OBJECT_CTX; kind++) {
        interpreter->classes[kind] = mrb_define_class_under(mrb, module, names[kind], mrb->object_class);
        MRB_SET_INSTANCE_TT(interpreter->classes[kind], MRB_TT_DATA);
        mrb_gc_register(mrb, mrb_obj_value(interpreter->classes[kind]));
    }
    guard_fibers(interpreter);
    env_define_methods(interpreter);
    messages_define_methods(interpreter);
    subfetch_define_methods(interpreter);
    mrb_load_nstring(mrb, prelude, sizeof prelude - 1);
    raise_pending(mrb);
    interpreter->resume = mrb_intern_lit(mrb, "__resume");
    interpreter->done = mrb_intern_lit(mrb, "done");
    interpreter->on_req = mrb_intern_lit(mrb, "on_req");
    interpreter->on_resp = mrb_intern_lit(mrb, "on_resp");
    interpreter->roots = mrb_ary_new(mrb);
    mrb_gc_register(mrb, interpreter->roots);
    mrb_gc_register(mrb, mrb_obj_value(module));
    list_names(interpreter, &builtins);
    interpreter->builtins = builtins;
}

struct interpreter *interpreter_create(size_t limit, size_t script_count)
{
    struct pool *pool = pool_create();
    struct interpreter *interpreter = POOL_NEW(pool, struct interpreter);

    interpreter->pool = pool;
    interpreter->apps = POOL_ARRAY(pool, struct app, script_count);
    interpreter->limit = SIZE_MAX / 2;
    interpreter->mrb = mrb_open_allocf(allocate, interpreter);
    interpreter->mrb->ud = interpreter;
    if (interpreter_try(interpreter, furnish, NULL, pool).ptr)
        abort(); /* nothing in it depends on input, and memory has no limit yet */
    interpreter->limit = MIN(limit, SIZE_MAX / 2);
    return interpreter;
}

void interpreter_destroy(struct interpreter *interpreter)
{
    mrb_close(interpreter->mrb);
    pool_destroy(interpreter->pool);
}
