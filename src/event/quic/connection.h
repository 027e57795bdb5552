/* A QUIC connection, as the files of this folder share it. It belongs to one loop, and is freed only by its own
 * `turn` and `timer`, or as its first packet is refused. */
#pragma once

#include "event/modules/connection_rate.h"
#include "event/quic/endpoint.h"
#include "event/quic/secrets.h"

enum quic_state {
    QUIC_RUNNING,
    QUIC_CLOSING, /* its turn will say `error`, and end it */
    QUIC_DROPPED, /* its turn will end it without a word */
    QUIC_CLOSED,  /* only its IDs and `farewell` are left, to answer late packets */
};

struct quic_conn {
    ngtcp2_conn *lib;
    enum quic_state state;
    ngtcp2_ccerr error;
    struct quic_endpoint *endpoint;
    const struct quic_protocol *protocol;
    struct client *client;            /* NULL until a packet has been decrypted */
    void *owner;                      /* NULL until on_open() */
    struct quic_handshake *handshake; /* NULL once it is over */
    bool is_unproven;                 /* it counts against quic_max_handshakes */
    bool has_token;                   /* a valid one, from a Retry or from an earlier connection */
    bool takes_input;                 /* or else streams hold it */
    bool uses_gso, is_finishing, has_timed_out;
    size_t early_bytes, early_limit;
    struct quic_seal seal;
    struct list ids;
    struct link link;
    struct defer turn;
    struct timer timer;
    uint64_t deadline; /* when to stop waiting for the handshake or for the last acknowledgements; or 0 */
    struct quic_qlog *qlog;
    struct rate_meter *meter; /* NULL unless a rate applies */
    bool rate_holds_input;

    struct list streams;
    struct list queues[QUIC_URGENCIES]; /* the streams that have output and a window */
    struct list news;                   /* those that the protocol must hear about after the turn's packets */
    size_t in_flight;                   /* of all streams */
    uint64_t acknowledged_at;           /* output of a two-way stream, that is */

    struct chain ticket; /* a TLS message; see quic_conn_note_answer() */
    bool has_answered;

    struct str farewell;
    unsigned late_packets;
};

#define QUIC_ACTION "handling quic input"

extern const uint32_t quic_versions[2];

static inline ngtcp2_tstamp quic_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NGTCP2_SECONDS + (uint64_t)now.tv_nsec;
}

static inline ngtcp2_path quic_path(const struct addr *local, const struct addr *remote)
{
    return (ngtcp2_path){{(struct sockaddr *)&local->any, local->len}, {(struct sockaddr *)&remote->any, remote->len}};
}

static inline struct addr quic_address(const ngtcp2_addr *from)
{
    struct addr addr = {.len = from->addrlen};
    memcpy(&addr.any, from->addr, from->addrlen);
    return addr;
}

static inline void quic_wake(struct quic_conn *conn)
{
    loop_defer(&conn->turn);
}

/* Rates count the bytes of streams, so acknowledgements are never held up. */
static inline size_t quic_allowance(const struct quic_conn *conn, enum conn_direction direction)
{
    return WEIR_HAVE_CONNECTION_RATE && UNLIKELY(conn->meter) ? rate_meter_allowance(conn->meter, direction) : SIZE_MAX;
}

static inline void quic_charge(const struct quic_conn *conn, enum conn_direction direction, size_t bytes)
{
    if (WEIR_HAVE_CONNECTION_RATE && UNLIKELY(conn->meter))
        rate_meter_charge(conn->meter, direction, bytes);
}

/* accept.c */

/* A client's first packet. */
struct quic_arrival {
    struct quic_endpoint *endpoint;
    const struct binding *binding;
    const struct datagram *datagram;
    const ngtcp2_pkt_hd *initial;
    enum quic_proof proof;
    ngtcp2_cid first_id;
};

/* Starts a connection, or drops the packet. Returns false if the client has to be sent a Retry first. */
bool quic_conn_accept(const struct quic_arrival *arrival, struct str packet);
/* This loop's connections that are shaking hands without having answered a Retry. */
size_t quic_unproven_count(void);
void quic_conn_note_proven(struct quic_conn *conn);

/* ids.c */

struct quic_conn *quic_conn_find(struct str id);
void quic_id_add(struct quic_conn *conn, const ngtcp2_cid *id);
/* With NULL, all of them. */
void quic_id_remove(struct quic_conn *conn, const ngtcp2_cid *id);

/* connection.c */

struct quic_conn *quic_conn_create(struct quic_endpoint *endpoint);
/* Makes it a client. Returns false, having closed it, if there is no room. */
bool quic_conn_attach(struct quic_conn *conn);
void quic_conn_receive(struct quic_conn *conn, const struct datagram *datagram, struct str packet);
/* Acts on what reading a packet has returned. */
void quic_conn_after_read(struct quic_conn *conn, int result);
/* Starts the protocol if need be, and offers it the input that has been held. */
void quic_conn_serve(struct quic_conn *conn);
/* A response has been written whole, and the session ticket goes with the first. A client that waits for a response
 * acknowledges at once, so the ticket is seldom sent twice, which some clients cannot bear. */
void quic_conn_note_answer(struct quic_conn *conn);
/* Closes because of one of ngtcp2's errors. */
void quic_conn_fail(struct quic_conn *conn, int error);
void quic_conn_destroy(struct quic_conn *conn);
/* Frees those that are left when the loop ends. */
void quic_conns_end(void);

/* stream.c */

void quic_stream_callbacks(ngtcp2_callbacks *callbacks);
/* Puts it in its queue if it can send, and takes it out if not. */
void quic_stream_schedule(struct quic_stream *stream);
void quic_stream_add_news(struct quic_stream *stream);
/* Nothing more will be sent on it, and the protocol is to hear of that. */
void quic_stream_fail(struct quic_stream *stream);
/* Offers the input that streams hold. */
void quic_streams_resume(struct quic_conn *conn);
void quic_streams_tell_news(struct quic_conn *conn);
void quic_streams_end(struct quic_conn *conn);

/* send.c */

/* Writes what congestion control and pacing allow now. */
void quic_send(struct quic_conn *conn, ngtcp2_tstamp now);
/* Writes CONNECTION_CLOSE, and keeps it in `farewell`. */
void quic_send_close(struct quic_conn *conn);

/* qlog.c */

struct quic_qlog *quic_qlog_create(struct str directory, const ngtcp2_cid *id);
void quic_qlog_write(void *conn, uint32_t flags, const void *data, size_t len);
/* It does nothing to a connection without one. */
void quic_qlog_end(struct quic_conn *conn);
