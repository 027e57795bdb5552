/* Server push: promises resources to a client, and asks for them on its behalf. */
#include "http/h2/server.h"

static bool is_pushable(struct str target)
{
    for (size_t i = 0; i < target.len; i++)
        if ((unsigned char)target.ptr[i] <= ' ' || target.ptr[i] == 0x7f)
            return false;
    return str_starts(target, STR("/")) && !str_starts(target, STR("//"));
}

static bool may_push(const struct h2_request *request)
{
    struct h2_session *session = request->stream.session;
    if (!session || request->is_pushed || request->message.status || request->message.is_connect ||
        request->stream.last || !nghttp2_session_get_remote_settings(session->lib, NGHTTP2_SETTINGS_ENABLE_PUSH))
        return false;
    const struct h2_server *server = h2_server_of(session);
    return !server->leaving && server->pushes < http_v2_conf(request->r->ctx.server)->max_pushes &&
           server->pushes < nghttp2_session_get_remote_settings(session->lib, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS);
}

bool h2_push(struct http_request *r, struct str target)
{
    static const struct str inherited[] = {STR_INIT("accept-encoding"), STR_INIT("accept-language"),
                                           STR_INIT("user-agent")};
    struct h2_request *request = r->stream;
    struct pool *pool = r->ctx.pool;
    if (!may_push(request))
        return false;
    if (!is_pushable(target)) {
        log_error(&r->ctx.log, LEVEL_WARN, 0, "non-absolute path \"%.*s\" not pushed", STR_ARG(target));
        return false;
    }

    pseudo_fields fields = pseudo_fields_make(pool, 4 + COUNT_OF(inherited));
    pseudo_add(&fields, pool, STR(":method"), STR("GET"));
    pseudo_add(&fields, pool, STR(":scheme"), request->message.scheme);
    pseudo_add(&fields, pool, STR(":authority"), fields_get(&r->in.fields, FIELD_HOST));
    pseudo_add(&fields, pool, STR(":path"), target);
    for (size_t i = 0; i < COUNT_OF(inherited); i++) {
        struct str value = fields_get_named(&r->in.fields, inherited[i]);
        if (value.ptr)
            pseudo_add(&fields, pool, inherited[i], value);
    }
    if (h2_stream_promise(&request->stream, fields) < 0)
        return false;
    h2_server_of(request->stream.session)->pushes++;
    return true;
}

/* As str_cut(), but a separator between double quotes does not count. */
static struct str cut_outside_quotes(struct str *s, char separator)
{
    bool quoted = false;
    size_t len = 0;
    for (; len < s->len && (quoted || s->ptr[len] != separator); len++) {
        if (s->ptr[len] == '"')
            quoted = !quoted;
        else if (quoted && s->ptr[len] == '\\')
            len++;
    }
    struct str item = str_take(*s, len);
    *s = str_drop(*s, len + 1);
    return item;
}

static bool asks_for_push(struct str parameters)
{
    bool preload = false;
    while (parameters.len) {
        struct str value = cut_outside_quotes(&parameters, ';');
        struct str name = str_trim(str_cut(&value, '='));
        if (str_ieq(name, STR("nopush")))
            return false;
        if (!str_ieq(name, STR("rel")))
            continue;
        value = str_trim(value);
        if (str_skip(&value, "\""))
            value = str_cut(&value, '"');
        for (struct str relation; str_next_item(&value, ' ', &relation);)
            preload |= str_ieq(relation, STR("preload"));
    }
    return preload;
}

static void push_preload_links(struct http_request *r, struct str links)
{
    for (links = str_trim(links); str_skip(&links, "<"); links = str_trim(links)) {
        struct str target = str_trim(str_cut(&links, '>'));
        if (asks_for_push(cut_outside_quotes(&links, ',')) && is_pushable(target))
            h2_push(r, str_cut(&target, '#'));
    }
}

void h2_push_configured(struct http_request *r)
{
    const struct h2_conf *conf = http_v2_conf(r->ctx.scope);
    if (r->in.method == METHOD_HEAD || !may_push(r->stream))
        return;
    ARRAY_FOR(push, &conf->pushes) {
        struct str target = template_eval(*push, &r->ctx);
        if (target.len && !str_is(target, "off"))
            h2_push(r, target);
    }
    if (!conf->push_preload)
        return;
    ARRAY_FOR(field, &r->out.fields)
        if (field->id == FIELD_LINK)
            push_preload_links(r, field->value);
}

void h2_push_keep(struct h2_server *server, const nghttp2_push_promise *promise)
{
    if (!h2_server_refresh(server)) {
        server->pushes--;
        nghttp2_submit_rst_stream(server->session.lib, NGHTTP2_FLAG_NONE, promise->promised_stream_id, NGHTTP2_CANCEL);
        return;
    }
    struct h2_request *request = h2_request_open(server, promise->promised_stream_id);
    request->is_pushed = true;
    for (const nghttp2_nv *field = promise->nva; field < promise->nva + promise->nvlen; field++)
        pseudo_field(&request->message, request->r, str_of((const char *)field->name, field->namelen),
                     str_of((const char *)field->value, field->valuelen));
    h2_stream_wake(&request->stream);
}
