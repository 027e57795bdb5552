/* The body of a response: pumped through the stages to the transport, as fast as the client takes it. */
#include "http/output.h"
#include "http/internal.h"

#include <errno.h>

#define STAGE_INPUT ((size_t)64 * 1024)
/* A stage that reads much and says little, as gzip can, then lets other requests have a turn. */
#define PASSES_PER_TURN 16

static void drop_body(struct http_request *r, struct chain *body, bool last)
{
    chain_clear(body);
}

void http_ignore_interim(struct http_request *r, unsigned status, const struct fields *fields)
{
}

static void ignore_request(struct http_request *r)
{
}

void http_ignore_want(struct http_request *r, size_t taken)
{
}

static size_t no_backlog(const struct http_request *r)
{
    return 0;
}

const struct http_transport http_null_transport = {
    http_ignore_interim, ignore_request,          drop_body, no_backlog, http_ignore_want,
    ignore_request,      .ends_when_empty = true,
};

void http_add_stage(struct http_request *r, struct http_stage *stage)
{
    stage->request = r;
    *(r->last_stage ? &r->last_stage->next : &r->first_stage) = stage;
    r->last_stage = stage;
    /* Not at the request's end, which may come while the stage is running. */
    chain_clear_with(&stage->queue, r->ctx.pool);
    chain_clear_with(&stage->in, r->ctx.pool);
}

void http_drop_stages(struct http_request *r)
{
    r->first_stage = r->last_stage = NULL;
}

static size_t waiting_in(const struct http_stage *stage)
{
    return stage->queue.len + stage->in.len;
}

size_t http_backlog(const struct http_request *r)
{
    size_t backlog = r->transport->backlog(r);

    for (const struct http_stage *stage = r->first_stage; stage; stage = stage->next)
        backlog += waiting_in(stage);
    return backlog;
}

bool http_takes_pipes(const struct http_request *r)
{
    return r->transport->takes_pipes && !r->first_stage && !http_is_secure(r);
}

/* Whatever a producer does, the client gets the announced length or a visible failure. */
static bool keeps_to_length(struct http_request *r, const struct chain *body, bool last)
{
    if (r->body_left < 0)
        return true;
    r->body_left -= (int64_t)body->len;
    if (r->body_left > 0 ? !last : r->body_left == 0)
        return true;
    log_error(&r->ctx.log, LEVEL_ERROR, 0, "response body is %s than its Content-Length",
              r->body_left < 0 ? "longer" : "shorter");
    return false;
}

static void transmit(struct http_request *r, struct chain *body, bool last)
{
    if (!keeps_to_length(r, body, last)) {
        http_abort(r, 500);
        return;
    }
    r->output_ended = last;
    r->transport->send_body(r, body, last);
    if (last && r->transport->ends_when_empty && !r->transport->backlog(r))
        http_wake(r);
}

static void pass_on(struct http_request *r, struct http_stage *stage, struct chain *body, bool last)
{
    if (stage) {
        chain_move_all(&stage->queue, body);
        stage->input_ended = last;
    } else if (body->len || last) {
        transmit(r, body, last);
    }
    chain_clear(body);
}

/* Returns whether the stage got anywhere. */
static bool run_stage(struct http_request *r, struct http_stage *stage)
{
    size_t ahead = stage->next ? waiting_in(stage->next) : r->transport->backlog(r), queued = stage->queue.len;
    struct chain out = {0};

    if (stage->done || ahead >= HTTP_BACKLOG_LIMIT)
        return false;
    if (stage->takes_files) {
        chain_move_all(&stage->in, &stage->queue);
    } else if (!chain_load(&stage->in, &stage->queue, STAGE_INPUT - stage->in.len)) {
        log_error(&r->ctx.log, LEVEL_CRIT, errno, "reading the response body from its file failed");
        http_abort(r, 500);
        return false;
    }
    bool last = stage->input_ended && !stage->queue.len;
    size_t offered = stage->in.len;

    if (!offered && !last && !stage->busy)
        return false;
    stage->more_waiting = stage->queue.len > 0;
    if (!stage->run(stage, &stage->in, last, &out))
        http_abort(r, 500);
    stage->done = last && !stage->in.len && !stage->busy;
    bool progress = stage->done || out.len || stage->in.len != offered || stage->queue.len != queued;
    if (r->ended)
        chain_clear(&out);
    else
        pass_on(r, stage->next, &out, stage->done);
    return progress;
}

static void pump(struct http_request *r)
{
    r->pump_again = true;
    if (r->pumping)
        return;
    r->pumping = true;
    for (int passes = 0; r->pump_again && !r->ended; passes++) {
        if (passes == PASSES_PER_TURN) {
            loop_defer_to_next_turn(&r->pump);
            break;
        }
        r->pump_again = false;
        for (struct http_stage *stage = r->first_stage; stage && !r->ended; stage = stage->next)
            if (run_stage(r, stage))
                r->pump_again = true;
    }
    r->pumping = false;
}

void http_send_body(struct http_request *r, struct chain *body, bool last)
{
    struct chain none = {0};

    body = body ? body : &none;
    if (r->ended || r->body_given || (!r->head_sent && !r->first_stage)) {
        chain_clear(body);
        return;
    }
    r->body_given = last;
    pass_on(r, r->first_stage, body, last);
    if (r->first_stage)
        pump(r);
}

static void advance(struct http_request *r, bool may_end)
{
    if (r->ended)
        return;
    if (r->output_ended) {
        if (may_end && !r->transport->backlog(r)) {
            r->completed = !r->client_gone;
            http_request_end(r);
        }
        return;
    }
    if (r->first_stage && r->head_sent)
        pump(r);
    if (r->is_cut_short && !r->transport->backlog(r) && !link_is_listed(&r->pump.link))
        http_abort(r, 502);
    else if (r->producer && r->producer->on_drain && r->head_sent && !r->body_given)
        r->producer->on_drain(r->producer);
}

void http_cut_short(struct http_request *r)
{
    if (r->body_given)
        return;
    r->body_given = r->is_cut_short = true;
    http_wake(r);
}

void http_drained(struct http_request *r)
{
    advance(r, true);
}

static void on_wake(struct defer *defer)
{
    struct http_request *r = CONTAINER_OF(defer, struct http_request, pump);

    advance(r, r->transport->ends_when_empty);
}

void http_wake(struct http_request *r)
{
    if (!r->ended)
        loop_defer(&r->pump);
}

void http_output_init(struct http_request *r)
{
    r->pump.run = on_wake;
}
