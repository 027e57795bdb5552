/* upstream_probe in a stream server: connects to one peer as its proxy_pass would, and judges what comes back. */
#include "upstream/probe.h"

#include "event/datagram.h"
#include "stream/proxy/proxy.h"

#include <errno.h>
#include <unistd.h>

#define DEFAULT_MAX_RESPONSE ((size_t)256 * 1024)
/* A response has no marked end, so a pause of this length ends it. */
#define PAUSE_MS 1000
/* The test is tried after each of so many pieces of a response, and otherwise only at its end. */
#define MOST_EARLY_TESTS 64

struct stream_probe {
    struct probe probe;
    struct str request;
    size_t max_response;
    bool is_udp;
};

typedef ARRAY(struct stream_probe *) stream_probe_array;

struct stream_upstream_probe_conf {
    uint64_t timeout;
};

MODULE_CONF(stream_upstream_probe, struct stream_upstream_probe_conf)

/* One run's data, in its context. */
struct probing {
    struct context *ctx;
    struct probe_run *run; /* NULL once it has been cancelled or judged */
    const struct stream_probe *probe;
    struct conn *conn;
    struct watch *watch;
    int fd;
    bool is_connected;
    unsigned pieces;
    struct text response;
    struct timer pause;
    struct defer disposal;
};

static void dispose(struct defer *disposal)
{
    context_close(CONTAINER_OF(disposal, struct probing, disposal)->ctx);
}

/* Returns the run that is now to be judged. The context stays until the present callback has returned. */
static struct probe_run *hang_up(struct probing *probing)
{
    struct probe_run *run = probing->run;

    probing->run = NULL;
    timer_stop(&probing->pause);
    if (probing->conn && probing->is_connected)
        conn_finish(probing->conn, (struct conn_linger){0});
    else if (probing->conn)
        conn_close(probing->conn);
    if (probing->watch) {
        watch_stop(probing->watch);
        close(probing->fd);
    }
    loop_defer(&probing->disposal);
    return run;
}

/* Variables that were worked out from a shorter response are forgotten. */
static struct context *fresh_context(const struct probing *probing)
{
    probing->ctx->values = NULL;
    return probing->ctx;
}

static void judge(struct probing *probing)
{
    const struct stream_probe *probe = probing->probe;

    if (probe->probe.test)
        probe_judge(hang_up(probing), fresh_context(probing));
    else if (!probing->pieces && probe->request.len && probe->max_response && !probe->is_udp)
        probe_failed(hang_up(probing), "the connection was closed without a response");
    else
        probe_passed(hang_up(probing));
}

static void on_pause(struct timer *pause)
{
    judge(CONTAINER_OF(pause, struct probing, pause));
}

static void wait_for_pause(struct probing *probing)
{
    timer_set(&probing->pause, MIN(probing->probe->probe.timeout / 2, PAUSE_MS));
}

static void take_piece(struct probing *probing, struct str piece)
{
    const struct stream_probe *probe = probing->probe;
    const struct template *test = probe->probe.test;

    text_add(&probing->response, str_take(piece, probe->max_response - probing->response.len));
    probing->pieces++;
    if (!test || probing->response.len == probe->max_response)
        judge(probing);
    else if (probing->pieces <= MOST_EARLY_TESTS && str_is_true(template_eval(test, fresh_context(probing))))
        probe_passed(hang_up(probing));
    else
        wait_for_pause(probing);
}

static size_t on_data(struct conn *conn, struct str data)
{
    take_piece(conn->owner, data);
    return data.len;
}

static void on_end(struct conn *conn, int error)
{
    struct probing *probing = conn->owner;

    if (probing->is_connected) {
        judge(probing);
        return;
    }
    struct str problem = stream_dial_failure(conn, error, probing->ctx->pool);

    probe_failed(hang_up(probing), "%s", problem.ptr);
}

static void on_ready(struct conn *conn)
{
    struct probing *probing = conn->owner;
    const struct stream_probe *probe = probing->probe;

    probing->is_connected = true;
    chain_copy(&conn->out, probe->request);
    if (!probe->max_response || (!probe->request.len && !probe->probe.test))
        judge(probing);
    else if (!probe->request.len)
        timer_set(&probing->pause, probe->probe.timeout / 2);
}

static void on_datagram(void *owner, const struct datagram *datagram)
{
    struct probing *probing = owner;

    if (probing->run)
        take_piece(probing, datagram->bytes);
}

static void fail_with_errno(struct probing *probing, const char *call)
{
    int error = errno;

    probe_failed(hang_up(probing), "%s failed (%d: %s)", call, error, strerror(error));
}

static void on_readable(void *owner, int fd, unsigned events)
{
    if (!datagrams_receive(fd, &(struct addr){0}, on_datagram, owner) && errno != EAGAIN && errno != EINTR)
        fail_with_errno(owner, "recv()");
}

/* Without a test, a peer is well unless its host refuses the datagram. */
static void send_datagram(struct probing *probing, const struct dial *dial, const struct log *log)
{
    struct str request = pool_join(probing->ctx->pool, dial->preamble, probing->probe->request);

    probing->fd = stream_dial_datagrams(dial, log);
    if (probing->fd < 0) {
        fail_with_errno(probing, "connect()");
        return;
    }
    probing->watch = watch_start(probing->fd, WATCH_READ, on_readable, probing);
    if (send(probing->fd, request.ptr, request.len, MSG_NOSIGNAL) < 0)
        fail_with_errno(probing, "send()");
    else if (!probing->probe->probe.test || !probing->probe->max_response)
        wait_for_pause(probing);
}

static void start(struct probe_run *run)
{
    static const struct conn_handler handler = {on_data, on_end, .on_ready = on_ready};
    const struct stream_probe *probe = (const struct stream_probe *)run->probe;
    const struct stream_proxy_conf *conf = stream_proxy_conf(probe->probe.scope);
    struct client *client = client_create();
    struct context *ctx = stream_open_context(cycle_current, probe->probe.scope, client);
    struct probing *probing = context_add_data(ctx, &stream_upstream_probe_module, sizeof *probing);
    struct dial dial = {.conf = &conf->dial};

    client->is_datagram = probe->is_udp;
    client_release(client);
    *probing = (struct probing){
        ctx, run, probe, .response = TEXT_IN(ctx->pool), .pause.fire = on_pause, .disposal.run = dispose};
    run->state = probing;
    ctx->log.action = "probing upstream";
    if (!dial_choose_source(&dial, ctx) ||
        !stream_plan_dial(&dial, ctx, &run->destination, conf->host, probe->is_udp ? SOCK_DGRAM : SOCK_STREAM)) {
        probe_failed(hang_up(probing), "the server's proxy_ settings cannot be applied");
    } else if (probe->is_udp) {
        send_datagram(probing, &dial, &ctx->log);
    } else {
        probing->conn = dial_start(&dial, &ctx->log, &handler, probing);
        if (!probing->conn)
            fail_with_errno(probing, "opening a socket");
    }
}

static void cancel(struct probe_run *run)
{
    struct probing *probing = run->state;

    probing->is_connected = false;
    hang_up(probing);
}

static bool read_request(struct conf *cf, struct stream_probe *probe, struct str value)
{
    bool is_file = str_starts(value, STR("/")) || str_starts(value, STR("./"));

    if (!is_file)
        str_skip(&value, "data:");
    probe->request = is_file ? conf_read_file(cf, conf_file_path(cf, value)) : value;
    return probe->request.ptr != NULL;
}

static bool read_parameter(struct conf *cf, struct stream_probe *probe, struct str arg)
{
    struct str value = arg;

    if (str_skip(&value, "send="))
        return read_request(cf, probe, value);
    if (str_skip(&value, "max_response=")) {
        int64_t size = conf_parse_size(value);

        probe->max_response = (size_t)size;
        return size >= 0 || conf_invalid(cf, arg);
    }
    probe->is_udp |= str_is(arg, "udp");
    return str_is(arg, "udp") || probe_set(cf, &probe->probe, arg);
}

static stream_probe_array *probes_of(struct cycle *cycle)
{
    return cycle_shared(cycle, stream_upstream_probe_slot, sizeof(stream_probe_array));
}

static bool set_probe(struct conf *cf, void *field)
{
    static const struct probe_kind kind = {start, cancel};
    struct stream_probe *probe = POOL_NEW(cf->pool, struct stream_probe);

    probe_init(cf, &probe->probe, &kind);
    probe->max_response = DEFAULT_MAX_RESPONSE;
    for (unsigned i = 1; i < cf->count; i++)
        if (!read_parameter(cf, probe, cf->args[i]))
            return false;
    *ARRAY_PUSH(cf->pool, probes_of(cf->cycle)) = probe;
    return true;
}

static bool takes_only_datagrams(const struct scope *server)
{
    ARRAY_FOR(binding, &server_conf(server)->bindings)
        if ((*binding)->type != SOCK_DGRAM)
            return false;
    return true;
}

static void attach(struct conf *cf, struct stream_probe *probe)
{
    const struct scope *server = probe->probe.scope;
    const struct stream_proxy_conf *conf = stream_proxy_conf(server);

    conf_point_at(cf, probe->probe.node);
    probe->is_udp |= takes_only_datagrams(server);
    if (!probe->probe.timeout)
        probe->probe.timeout = stream_upstream_probe_conf(server)->timeout;
    if (!conf->group)
        conf_error(cf, "\"upstream_probe\" needs a proxy_pass, without variables, in its server");
    else if (conf->group->plan)
        probe_attach(cf, &probe->probe, conf->group, MAX(conf->timeout, 1));
}

static void finish(struct conf *cf)
{
    ARRAY_FOR(probe, probes_of(cf->cycle))
        attach(cf, *probe);
}

enum fact { FACT_NAME, FACT_RESPONSE };

static struct str get_fact(struct context *ctx, const struct variable *variable)
{
    struct probing *probing = context_data(ctx, &stream_upstream_probe_module);

    if (!probing)
        return STR_NULL;
    return variable->arg == FACT_NAME ? probing->probe->probe.name : text_str(&probing->response);
}

static const struct variable variables[] = {
    {"upstream_probe", VAR_STREAM, get_fact, FACT_NAME, "The name of the probe that makes this connection."},
    {"upstream_probe_response", VAR_STREAM, get_fact, FACT_RESPONSE,
     "What a peer has answered to a probe, up to its max_response."},
    {0},
};

static const struct directive directives[] = {
    {"upstream_probe", IN_STREAM_SERVER,
     CONF_ACTION(set_probe, 1, CONF_MANY,
                 "name [send=[data:]text | /file | ./file] [test=condition] [udp] [port=number] [interval=time] "
                 "[timeout=time] [essential] [fails=number] [passes=number] [max_response=size] "
                 "[mode=always | idle | onfail]",
                 CONF_REPEAT),
     NULL, "Check each peer of this server's group by connecting to it, and keep clients away from those that fail."},
    {"upstream_probe_timeout", IN_STREAM_ANY, CONF_MSEC(struct stream_upstream_probe_conf, timeout), NULL,
     "The timeout of the probes that give none."},
    {0},
};

const struct module stream_upstream_probe_module = {
    .name = "stream_upstream_probe",
    .directives = directives,
    .variables = variables,
    .conf_size = sizeof(struct stream_upstream_probe_conf),
    .finish = finish,
};
