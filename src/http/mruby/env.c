/* Nghttpx::Env, and the Nghttpx::Variables behind env.var. */
#include "event/tls/secure.h"
#include "http/mruby/call.h"
#include "http/target.h"

static struct context *context_of(mrb_state *mrb, mrb_value self)
{
    return &call_of(mrb, self)->r->ctx;
}

#define OBJECT_METHOD(name, kind)                                                                                      \
    static mrb_value name(mrb_state *mrb, mrb_value self)                                                              \
    {                                                                                                                  \
        return call_object(call_of(mrb, self), kind);                                                                  \
    }

OBJECT_METHOD(request, OBJECT_REQUEST)
OBJECT_METHOD(response, OBJECT_RESPONSE)
OBJECT_METHOD(variables, OBJECT_VARIABLES)
OBJECT_METHOD(notes, OBJECT_CTX)

static mrb_value app(mrb_state *mrb, mrb_value self)
{
    const struct call *call = call_of(mrb, self);

    return call->interpreter->apps[call->script->index].object;
}

static mrb_value phase(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(call_of(mrb, self)->hook);
}

static mrb_value address_from(mrb_state *mrb, const struct addr *addr)
{
    char buffer[ADDR_TEXT_SIZE];
    struct text text = TEXT_ON(buffer, NULL);

    text_addr(&text, addr, false);
    return string_from(mrb, text_str(&text));
}

static mrb_value remote_addr(mrb_state *mrb, mrb_value self)
{
    const struct addr *addr = context_of(mrb, self)->remote;

    return addr->any.sa_family == AF_UNIX ? mrb_str_new_lit(mrb, "localhost") : address_from(mrb, addr);
}

static mrb_value server_addr(mrb_state *mrb, mrb_value self)
{
    const struct binding *binding = call_of(mrb, self)->r->binding;

    if (!binding || addr_is_wildcard(&binding->addr))
        return mrb_str_new_lit(mrb, "*");
    return binding->addr.any.sa_family == AF_UNIX ? string_from(mrb, addr_bytes(&binding->addr))
                                                  : address_from(mrb, &binding->addr);
}

static mrb_value server_port(mrb_state *mrb, mrb_value self)
{
    return mrb_fixnum_value(addr_port(client_local(context_of(mrb, self)->client)));
}

static mrb_value alpn(mrb_state *mrb, mrb_value self)
{
    return string_from(mrb, http_protocol_id(call_of(mrb, self)->r));
}

static mrb_value tls_used(mrb_state *mrb, mrb_value self)
{
    return mrb_bool_value(context_of(mrb, self)->client->secure != NULL);
}

static mrb_value tls_session_reused(mrb_state *mrb, mrb_value self)
{
    const struct secure_client *secure = secure_of(context_of(mrb, self)->client);

    return mrb_bool_value(secure && secure->is_resumed);
}

static mrb_value tls_handshake_finished(mrb_state *mrb, mrb_value self)
{
    const struct secure_client *secure = secure_of(context_of(mrb, self)->client);

    return mrb_bool_value(secure && !secure->is_early);
}

/* Getters allocate from the request's pool, so reading counts as copying. */
static struct str read_variable(struct call *call, struct str name)
{
    struct context *ctx = &call->r->ctx;
    const struct variable *variable = variable_find(ctx, call_keep(call, name));
    struct str value = variable ? variable_get(ctx, variable) : STR_NULL;

    call->copied += value.len;
    return value;
}

#define TLS_METHOD(name, variable)                                                                                     \
    static mrb_value name(mrb_state *mrb, mrb_value self)                                                              \
    {                                                                                                                  \
        return string_from(mrb, read_variable(call_of(mrb, self), STR(variable)));                                     \
    }

TLS_METHOD(tls_sni, "ssl_server_name")
TLS_METHOD(tls_cipher, "ssl_cipher")
TLS_METHOD(tls_protocol, "ssl_protocol")
TLS_METHOD(tls_session_id, "ssl_session_id")
TLS_METHOD(client_sha256, "ssl_client_fingerprint_sha256")
TLS_METHOD(client_sha1, "ssl_client_fingerprint")
TLS_METHOD(client_issuer, "ssl_client_i_dn")
TLS_METHOD(client_subject, "ssl_client_s_dn")

static mrb_value client_serial(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);

    return string_from(mrb, pool_lower(call->r->ctx.pool, read_variable(call, STR("ssl_client_serial"))));
}

static mrb_value validity(mrb_state *mrb, mrb_value self, const ASN1_TIME *(*bound)(const X509 *certificate))
{
    const struct context *ctx = context_of(mrb, self);
    struct secure_client *secure = secure_of(ctx->client);
    const X509 *certificate = WEIR_HAVE_SSL && secure ? secure_certificate(secure, ctx->pool) : NULL;

    return mrb_int_value(mrb, WEIR_HAVE_SSL && certificate ? tls_time(bound(certificate)) : 0);
}

static mrb_value client_not_before(mrb_state *mrb, mrb_value self)
{
    return validity(mrb, self, X509_get0_notBefore);
}

static mrb_value client_not_after(mrb_state *mrb, mrb_value self)
{
    return validity(mrb, self, X509_get0_notAfter);
}

static struct str variable_name(mrb_state *mrb, mrb_value name)
{
    struct str text = string_of(mrb, mrb_symbol_p(name) ? mrb_sym_str(mrb, mrb_symbol(name)) : name);

    str_skip(&text, "$");
    return text;
}

static mrb_value get_variable(mrb_state *mrb, mrb_value self)
{
    struct str value = read_variable(call_of(mrb, self), variable_name(mrb, mrb_get_arg1(mrb)));

    return value.ptr ? string_from(mrb, value) : mrb_nil_value();
}

static mrb_value set_variable(mrb_state *mrb, mrb_value self)
{
    struct call *call = call_of(mrb, self);
    mrb_value name, value;

    mrb_get_args(mrb, "oo", &name, &value);
    const struct variable *variable = variable_find(&call->r->ctx, call_keep(call, variable_name(mrb, name)));

    if (!variable)
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "unknown variable %!v; declare it with \"set\"", name);
    if (!(variable->flags & VAR_CHANGEABLE))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "variable %!v cannot be changed", name);
    variable_set(&call->r->ctx, variable, call_keep(call, string_of(mrb, mrb_obj_as_string(mrb, value))));
    return value;
}

void env_define_methods(const struct interpreter *interpreter)
{
    static const struct method of_env[] = {
        {"req", request},
        {"resp", response},
        {"var", variables},
        {"ctx", notes},
        {"__app", app},
        {"phase", phase},
        {"remote_addr", remote_addr},
        {"server_addr", server_addr},
        {"server_port", server_port},
        {"alpn", alpn},
        {"tls_used", tls_used},
        {"tls_sni", tls_sni},
        {"tls_cipher", tls_cipher},
        {"tls_protocol", tls_protocol},
        {"tls_session_id", tls_session_id},
        {"tls_session_reused", tls_session_reused},
        {"tls_handshake_finished", tls_handshake_finished},
        {"tls_client_fingerprint_sha256", client_sha256},
        {"tls_client_fingerprint_sha1", client_sha1},
        {"tls_client_issuer_name", client_issuer},
        {"tls_client_subject_name", client_subject},
        {"tls_client_serial", client_serial},
        {"tls_client_not_before", client_not_before},
        {"tls_client_not_after", client_not_after},
        {0},
    };
    static const struct method of_variables[] = {{"[]", get_variable, 1}, {"[]=", set_variable, 2}, {0}};

    define_methods(interpreter, OBJECT_ENV, of_env);
    define_methods(interpreter, OBJECT_VARIABLES, of_variables);
}
