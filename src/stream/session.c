/* The life of a stream session: the modules' checks, its handler, and its end. */
#include "stream/session.h"

#include "stream/udp.h"
#include "upstream/upstream.h"

#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

/* What a proxied session needs, with room for a few variables. */
enum { SESSION_POOL_SIZE = 2048 };
enum { LINGER_TOTAL_MS = 5000, LINGER_IDLE_MS = 500 };

struct handler {
    int (*own)(struct stream_session *s);
    int (*shared)(struct context *ctx);
};

struct handlers {
    ARRAY(struct handler) phases[PHASE_COUNT];
    ARRAY(const struct stream_hooks *) prereaders;
};

static struct handlers *handlers_of(struct cycle *cycle)
{
    return cycle_shared(cycle, stream_core_slot, sizeof(struct handlers));
}

static void list_module(struct conf *cf, const struct module *module, bool own)
{
    struct handlers *handlers = handlers_of(cf->cycle);
    const struct stream_hooks *hooks = own ? module->stream : NULL;

    for (size_t phase = 0; phase < PHASE_COUNT; phase++) {
        struct handler handler = {hooks ? hooks->phases[phase] : NULL, own ? NULL : module->steps[phase]};

        if (handler.own || handler.shared)
            *ARRAY_PUSH(cf->pool, &handlers->phases[phase]) = handler;
    }
    if (hooks && hooks->preread)
        *ARRAY_PUSH(cf->pool, &handlers->prereaders) = hooks;
}

void stream_list_handlers(struct conf *cf)
{
    for (int own = 1; own >= 0; own--)
        for (const struct module_entry *entry = module_entries; entry->module; entry++)
            if (entry->module->always || cf->cycle->in_use[*entry->slot])
                list_module(cf, entry->module, own);
}

/* Returns the status that ends the session, or 0. */
static unsigned run_phase(struct stream_session *s, enum phase phase)
{
    ARRAY_FOR(handler, &handlers_of(s->ctx.cycle)->phases[phase]) {
        int result = handler->own ? handler->own(s) : handler->shared(&s->ctx);

        if (result > STEP_TAKEN)
            return (unsigned)result;
    }
    return 0;
}

bool stream_check(struct stream_session *s)
{
    static const enum phase checks[] = {PHASE_POST_READ, PHASE_PREACCESS, PHASE_ACCESS};

    s->ctx.log.action = "initializing session";
    for (size_t i = 0; i < COUNT_OF(checks) && !s->ended; i++) {
        unsigned status = run_phase(s, checks[i]);

        if (status)
            stream_end(s, status);
    }
    return !s->ended;
}

bool stream_choose_server(struct stream_session *s, struct str name)
{
    name.len -= str_ends(name, STR("."));
    const struct scope *server =
        name.len ? binding_find_server(s->binding, pool_lower(s->ctx.pool, name), &s->ctx) : NULL;

    if (!server || server == s->ctx.server)
        return true;
    s->ctx.server = server;
    context_set_scope(&s->ctx, server);
    return stream_check(s);
}

int stream_preread(struct stream_session *s, struct str data)
{
    ARRAY_FOR(hooks, &handlers_of(s->ctx.cycle)->prereaders) {
        int result = (*hooks)->preread(s, data);

        if (result != STEP_NEXT)
            return result;
    }
    return STEP_NEXT;
}

void stream_serve(struct stream_session *s)
{
    stream_handler *handler = stream_core_conf(s->ctx.scope)->handler;

    s->ctx.log.action = NULL;
    run_phase(s, PHASE_PRECONTENT);
    if (handler) {
        handler(s);
        return;
    }
    log_error(&s->ctx.log, LEVEL_ERROR, 0, "no handler for server");
    stream_end(s, 500);
}

static void describe(const struct log *log, struct log_details *details)
{
    const struct stream_session *s = CONTAINER_OF((uintptr_t)log, struct stream_session, ctx.log);
    char client_buffer[ADDR_TEXT_SIZE];
    char server_buffer[ADDR_TEXT_SIZE];
    struct text client = TEXT_ON(client_buffer, NULL);
    struct text server = TEXT_ON(server_buffer, NULL);

    if (s->ctx.client->listener) {
        text_addr(&client, s->ctx.remote, false);
        text_addr(&server, s->binding ? &s->binding->addr : client_local(s->ctx.client), true);
        log_detail(details, s->ctx.client->is_datagram ? "udp client" : "client", text_str(&client), DETAIL_BARE);
        log_detail(details, "server", text_str(&server), DETAIL_BARE);
    }
    if (s->ctx.last_try)
        log_detail(details, "upstream", s->ctx.last_try->name, DETAIL_QUOTED);
}

struct context *stream_open_context(struct cycle *cycle, const struct scope *server, struct client *client)
{
    struct pool *pool = pool_create_small(SESSION_POOL_SIZE);
    struct stream_session *s = POOL_NEW(pool, struct stream_session);

    context_open(&s->ctx, pool, cycle, server, client);
    s->ctx.log.describe = describe;
    return &s->ctx;
}

static void on_abort(struct context *ctx)
{
    stream_abort(stream_session_of(ctx), 200);
}

/* A session has no point at which it could close gracefully, so being drained changes nothing. */
static void on_notice(struct client *client, enum client_notice notice)
{
    if (notice == CLIENT_ABORT)
        stream_abort(client->owner, 200);
}

static void dispose(struct defer *disposal)
{
    context_close(&CONTAINER_OF(disposal, struct stream_session, disposal)->ctx);
}

struct stream_session *stream_open(struct client *client, const struct binding *binding)
{
    struct stream_session *s = stream_session_of(stream_open_context(cycle_current, binding->default_server, client));
    struct log log = {.scope = s->ctx.scope, .connection = client->number, .verbose = client->is_debugged};

    s->binding = binding;
    s->ctx.abort = on_abort;
    s->disposal.run = dispose;
    client->notify = on_notice;
    client->owner = s;
    if (log_wants(&log, LEVEL_INFO))
        log_error(&log, LEVEL_INFO, 0, "%sclient %s connected to %s", client->is_datagram ? "udp " : "",
                  addr_str(s->ctx.pool, &client->remote, true).ptr, addr_str(s->ctx.pool, &binding->addr, true).ptr);
    return s;
}

void stream_tune_conn(const struct stream_session *s, const struct conn *conn)
{
    if (!stream_core_conf(s->ctx.scope)->tcp_nodelay)
        setsockopt(conn->fd, IPPROTO_TCP, TCP_NODELAY, &(int){0}, sizeof(int));
}

/* Input that meets a closed socket is answered with a reset, which would discard what the peer has not yet had. */
void stream_finish_conn(struct conn *conn)
{
    int unacknowledged = 0;
    bool may_lose =
        !conn->closed && !conn->input_ended &&
        (conn_backlog(conn) || (conn->sent && ioctl(conn->fd, SIOCOUTQ, &unacknowledged) == 0 && unacknowledged));

    conn_finish(conn, (struct conn_linger){may_lose ? LINGER_TOTAL_MS : 0, LINGER_IDLE_MS});
}

void stream_give_up(struct stream_session *s)
{
    s->ended = true;
    s->conn = NULL;
    loop_defer(&s->disposal);
}

void stream_end(struct stream_session *s, unsigned status)
{
    if (s->ended)
        return;
    s->ended = true;
    s->ctx.status = status;
    if (s->on_end)
        s->on_end(s);
    s->ctx.log.action = "logging session";
    run_phase(s, PHASE_LOG);
    if (s->conn)
        stream_finish_conn(s->conn);
    else
        stream_udp_leave(s);
    client_detach(s->ctx.client);
    stream_give_up(s);
}

void stream_abort(struct stream_session *s, unsigned status)
{
    if (s->conn)
        conn_close(s->conn);
    stream_end(s, status);
}
