/* Keeps text and the output of subrequests in order. */
#include "http/sequence.h"

#include "http/output.h"

void sequence_init(struct sequence *sequence, struct http_request *r)
{
    sequence->request = r;
    chain_clear_with(&sequence->front, r->ctx.pool);
}

static struct chain *tail_of(struct sequence *sequence)
{
    struct sequence_part *last = LIST_LAST_ITEM(&sequence->parts, struct sequence_part, link);
    return last ? &last->after : &sequence->front;
}

void sequence_add_text(struct sequence *sequence, struct str text)
{
    sequence->waiting_text += text.len;
    chain_copy(tail_of(sequence), text);
}

void sequence_add_chain(struct sequence *sequence, struct chain *text)
{
    sequence->waiting_text += text->len;
    chain_move_all(tail_of(sequence), text);
}

static void wake_owner(struct http_subrequest *sub)
{
    http_wake(CONTAINER_OF(sub, struct sequence_part, sub)->sequence->request);
}

struct http_request *sequence_include(struct sequence *sequence, struct sequence_part *part, struct str uri,
                                      struct str args, unsigned flags)
{
    part->sequence = sequence;
    part->sub.notify = wake_owner;
    if (!part->pour)
        part->pour = sequence_pour_part;
    struct http_request *child = http_subrequest(sequence->request, &part->sub, uri, args, flags);
    if (child) {
        chain_clear_with(&part->after, sequence->request->ctx.pool);
        list_append(&sequence->parts, &part->link);
        sequence->part_count++;
    }
    return child;
}

enum pouring sequence_pour_part(struct sequence_part *part, struct chain *out)
{
    if (part->sub.failed) {
        log_error(&part->sequence->request->ctx.log, LEVEL_ERROR, 0, "an included response was cut short");
        return POURING_FAILED;
    }
    http_subrequest_take(&part->sub, out);
    return part->sub.done && !part->sub.output.len ? POURING_DONE : POURING_WAITS;
}

static void pour_text(struct sequence *sequence, struct chain *text, struct chain *out)
{
    sequence->waiting_text -= text->len;
    chain_move_all(out, text);
}

enum pouring sequence_pour(struct sequence *sequence, struct chain *out)
{
    pour_text(sequence, &sequence->front, out);
    LIST_FOR(part, &sequence->parts, struct sequence_part, link) {
        enum pouring result = part->pour(part, out);
        if (result != POURING_DONE)
            return result;
        pour_text(sequence, &part->after, out);
        link_remove(&part->link);
        sequence->part_count--;
    }
    return POURING_DONE;
}
