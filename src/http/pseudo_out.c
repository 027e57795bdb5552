/* Turns heads and trailers into the field lists that HTTP/2 and HTTP/3 send. */
#include "http/pseudo.h"

enum { LONGEST_KNOWN_NAME = 24 };

static char known_names[FIELD_COUNT][LONGEST_KNOWN_NAME];

__attribute__((constructor)) static void lower_known_names(void)
{
    for (enum field_id id = FIELD_OTHER + 1; id < FIELD_COUNT; id++) {
        struct str name = field_name(id);
        assert(name.len <= LONGEST_KNOWN_NAME);
        for (size_t i = 0; i < name.len; i++)
            known_names[id][i] = char_lower(name.ptr[i]);
    }
}

pseudo_fields pseudo_fields_make(struct pool *pool, size_t count)
{
    return (pseudo_fields){.items = pool_raw(pool, count * sizeof(struct pseudo_field)), .capacity = count};
}

void pseudo_add_all(pseudo_fields *list, struct pool *pool, const struct fields *fields, uint64_t except)
{
    ARRAY_FOR(field, fields) {
        if (FIELD_BIT(field->id) & (FIELDS_HOP_BY_HOP | except))
            continue;
        struct str name =
            field->id == FIELD_OTHER ? pool_lower(pool, field->name) : str_of(known_names[field->id], field->name.len);
        pseudo_add(list, pool, name, str_trim(field->value));
    }
}

static pseudo_fields status_and_fields(struct pool *pool, unsigned status, const struct fields *fields)
{
    pseudo_fields list = pseudo_fields_make(pool, fields->count + 2);
    pseudo_add(&list, pool, STR(":status"), status == 200 ? STR("200") : pool_number(pool, status));
    pseudo_add_all(&list, pool, fields, 0);
    return list;
}

pseudo_fields pseudo_response(const struct pseudo_request *p, struct http_request *r)
{
    unsigned status = r->out.status;
    if (status == 101) {
        fields_remove_named(&r->out.fields, STR("Sec-WebSocket-Accept"));
        status = 200;
    } else if (p->protocol.ptr && status / 100 == 2) {
        /* Whoever answered has ignored the Upgrade, but a 2xx would tell the client that its tunnel is open. */
        status = 501;
    }
    pseudo_fields list = status_and_fields(r->ctx.pool, status, &r->out.fields);
    if (r->out.content_length >= 0 && !r->is_tunnel)
        pseudo_add(&list, r->ctx.pool, STR("content-length"),
                   pool_number(r->ctx.pool, (uint64_t)r->out.content_length));
    return list;
}

pseudo_fields pseudo_interim(struct http_request *r, unsigned status, const struct fields *fields)
{
    return status_and_fields(r->ctx.pool, status, fields);
}

pseudo_fields pseudo_trailers(struct pool *pool, const struct fields *trailers)
{
    pseudo_fields list = pseudo_fields_make(pool, trailers->count);
    pseudo_add_all(&list, pool, trailers, FIELD_BIT(FIELD_CONTENT_LENGTH));
    return list;
}
