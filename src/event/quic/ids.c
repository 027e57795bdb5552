/* The table of this loop's connection IDs. */
#include "event/quic/connection.h"
#include "event/tls/library.h"

struct known_id {
    ngtcp2_cid id;
    struct link link;
};

static _Thread_local struct table conns_by_id;

static struct str key_of(const ngtcp2_cid *id)
{
    return tls_bytes(id->data, id->datalen);
}

struct quic_conn *quic_conn_find(struct str id)
{
    return table_get(&conns_by_id, id);
}

void quic_id_add(struct quic_conn *conn, const ngtcp2_cid *id)
{
    struct known_id *known = NEW(struct known_id);
    known->id = *id;
    list_append(&conn->ids, &known->link);
    table_put(&conns_by_id, key_of(&known->id), conn);
}

void quic_id_remove(struct quic_conn *conn, const ngtcp2_cid *id)
{
    LIST_FOR(known, &conn->ids, struct known_id, link) {
        if (id && !ngtcp2_cid_eq(id, &known->id))
            continue;
        table_remove(&conns_by_id, key_of(&known->id));
        link_remove(&known->link);
        free(known);
    }
    if (!conns_by_id.count)
        table_clear(&conns_by_id);
}
