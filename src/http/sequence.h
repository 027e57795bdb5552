/* A body put together from text and subrequests, which may run at once but come out in order. For a stage. */
#pragma once

#include "http/subrequest.h"

enum pouring { POURING_WAITS, POURING_DONE, POURING_FAILED };

/* One subrequest. Its owner allocates it zeroed in the request's pool, perhaps inside something larger. */
struct sequence_part {
    /* Optional, to inspect or replace the response; the default is sequence_pour_part(). Called while the part is
     * the first. POURING_FAILED aborts the whole response, and the callee logs why. */
    enum pouring (*pour)(struct sequence_part *part, struct chain *out);
    struct http_subrequest sub;
    struct sequence *sequence;
    struct chain after; /* the text up to the next part */
    struct link link;
};

struct sequence {
    struct http_request *request; /* its stages are woken whenever a subrequest has news */
    struct chain front;           /* the text before the first part */
    struct list parts;
    unsigned part_count;
    size_t waiting_text; /* how much text is held; the stage stops adding when that is a lot */
};

void sequence_init(struct sequence *sequence, struct http_request *r);

void sequence_add_text(struct sequence *sequence, struct str text);
void sequence_add_chain(struct sequence *sequence, struct chain *text);
/* Appends a subrequest, which starts later in this turn. Returns NULL as http_subrequest() does. */
struct http_request *sequence_include(struct sequence *sequence, struct sequence_part *part, struct str uri,
                                      struct str args, unsigned flags);

/* Moves out all that is ready. POURING_DONE: the sequence is empty. */
enum pouring sequence_pour(struct sequence *sequence, struct chain *out);
enum pouring sequence_pour_part(struct sequence_part *part, struct chain *out);
