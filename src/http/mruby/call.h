/* One request's dealings with scripts, and what the methods that scripts call have in common. */
#pragma once

#include "http/core.h"
#include "http/mruby/interpreter.h"
#include "http/output.h"

#include <mruby/string.h>

enum hook { HOOK_REQUEST = 1, HOOK_RESPONSE = 2 };

/* It lives in the request's pool. */
struct call {
    struct http_request *r;
    struct interpreter *interpreter;
    const struct script *script; /* that is running or waiting */
    enum hook hook;
    unsigned seat;
    mrb_value objects[OBJECT_KINDS]; /* nil until used */
    size_t copied;                   /* bytes that scripts have put in the request's pool */
    enum http_method client_method;

    unsigned status;   /* of the response, as the script has it; 0 for none yet */
    struct str answer; /* the body given to `return`, or absent */
    bool skips_hooks;  /* a script has answered or failed */
    bool server_has_run;
    const struct script *handler_script; /* of script_serve() */
    unsigned handler_redirects;

    struct subfetch *fetch; /* that the fiber waits for */
    http_handler *then;
    struct http_producer waiter; /* while on_req waits */
    struct gate *gate;           /* while on_resp waits */
    unsigned response_step;      /* which of the response's scripts is in hand */
    struct http_hook end;
};

/* The request's call, or NULL; and the same, made at first use. */
struct call *call_find(const struct http_request *r);
struct call *call_for(struct http_request *r, struct interpreter *interpreter);

/* Runs on_req as a phase handler would, and then `then` if that is not NULL and the script has not answered. */
int call_request_hook(struct call *call, const struct script *script, http_handler *then);
/* Goes on with it, since its fetch is over. */
void call_resume(struct call *call);
/* Runs on_resp as a filter would. */
int call_response_hook(struct call *call, const struct script *script);
/* Whether the filter is running again for a hook that has waited, and not for another response. */
bool call_is_resuming(const struct call *call);
/* The response hooks are over: lets through any body that has been held back for them. */
void call_open_gate(struct call *call);
/* For a filter: frames the response for the client's method, if a script has changed that. Returns whether it
 * has replaced the response to do so. */
bool call_mend_framing(const struct call *call);

/* The rest is for methods, and may raise. */

/* The call behind an Env, Request, Response or Variables, which must be the one that is running. */
struct call *call_of(mrb_state *mrb, mrb_value self);
mrb_value call_object(struct call *call, enum object kind);
/* A copy in the request's pool. */
struct str call_keep(struct call *call, struct str s);

/* Valid while the String is unchanged and no Ruby code runs. */
static inline struct str string_of(mrb_state *mrb, mrb_value string)
{
    if (!mrb_string_p(string))
        mrb_raisef(mrb, E_TYPE_ERROR, "expected a String, not %T", string);
    return str_of(RSTRING_PTR(string), (size_t)RSTRING_LEN(string));
}

static inline mrb_value string_from(mrb_state *mrb, struct str s)
{
    return mrb_str_new(mrb, s.ptr, s.len);
}

struct method {
    const char *name;
    mrb_func_t function;
    unsigned arguments;
};

/* The list ends with {0}. */
void define_methods(const struct interpreter *interpreter, enum object kind, const struct method *methods);
void env_define_methods(const struct interpreter *interpreter);
void messages_define_methods(const struct interpreter *interpreter);
void subfetch_define_methods(const struct interpreter *interpreter);

/* Fields between a script and a message; see headers.c. */

/* A Hash from lower-case names to Arrays of values. */
mrb_value headers_to_hash(struct call *call, const struct fields *fields);
/* Takes a String or an Array of them. Fields that frame a body or describe a connection are left as they are. */
void headers_put(struct call *call, struct fields *fields, mrb_value name, mrb_value values, bool replaces);
void headers_put_all(struct call *call, struct fields *fields, mrb_value hash);
/* Removes all but those, and the ones with a FIELD_BIT in `kept`. */
void headers_clear(struct fields *fields, uint64_t kept);

/* Checks a method's name, and gives it to the request. */
void messages_set_method(struct call *call, struct request_head *head, mrb_value name);
