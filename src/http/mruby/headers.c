/* Header fields between scripts and messages. Whatever a script gives is checked here. */
#include "http/mruby/call.h"
#include "http/pseudo.h"

#include <mruby/array.h>
#include <mruby/hash.h>

#define FRAMING (FIELDS_HOP_BY_HOP | FIELD_BIT(FIELD_CONTENT_LENGTH) | FIELD_BIT(FIELD_EXPECT))

mrb_value headers_to_hash(struct call *call, const struct fields *fields)
{
    mrb_state *mrb = call->interpreter->mrb;
    mrb_value hash = mrb_hash_new(mrb);
    int arena = mrb_gc_arena_save(mrb);

    ARRAY_FOR(field, fields) {
        mrb_value name = string_from(mrb, field->name);

        for (size_t i = 0; i < field->name.len; i++)
            RSTRING_PTR(name)[i] = char_lower(field->name.ptr[i]);
        mrb_value values = mrb_hash_get(mrb, hash, name);

        if (mrb_nil_p(values)) {
            values = mrb_ary_new(mrb);
            mrb_hash_set(mrb, hash, name, values);
        }
        mrb_ary_push(mrb, values, string_from(mrb, field->value));
        mrb_gc_arena_restore(mrb, arena);
    }
    return hash;
}

static struct str checked_value(mrb_state *mrb, mrb_value name, mrb_value string)
{
    struct str value = string_of(mrb, string);

    if (!pseudo_value_is_valid(value))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "the value of header %!v has a CR, LF or NUL", name);
    return str_trim(value);
}

void headers_put(struct call *call, struct fields *fields, mrb_value name, mrb_value values, bool replaces)
{
    mrb_state *mrb = call->interpreter->mrb;
    struct field field = {string_of(mrb, name)};
    mrb_int count = mrb_array_p(values) ? RARRAY_LEN(values) : 1;
    const mrb_value *items = mrb_array_p(values) ? RARRAY_PTR(values) : &values;

    if (!field_name_is_valid(field.name))
        mrb_raisef(mrb, E_ARGUMENT_ERROR, "invalid header name %!v", name);
    for (mrb_int i = 0; i < count; i++)
        checked_value(mrb, name, items[i]);
    field.id = field_id_of(field.name);
    if (FIELD_BIT(field.id) & FRAMING)
        return;
    field.name = call_keep(call, field.name);
    if (replaces || field.id == FIELD_HOST)
        fields_remove_named(fields, field.name);
    for (mrb_int i = 0; i < (field.id == FIELD_HOST ? MIN(count, 1) : count); i++) {
        field.value = call_keep(call, str_trim(string_of(mrb, items[i])));
        fields_push(fields, call->r->ctx.pool, field);
    }
}

void headers_put_all(struct call *call, struct fields *fields, mrb_value hash)
{
    mrb_state *mrb = call->interpreter->mrb;

    if (!mrb_hash_p(hash))
        mrb_raisef(mrb, E_TYPE_ERROR, "expected a Hash of headers, not %T", hash);
    mrb_value names = mrb_hash_keys(mrb, hash);

    for (mrb_int i = 0; i < RARRAY_LEN(names); i++) {
        mrb_value name = mrb_ary_entry(names, i);

        headers_put(call, fields, name, mrb_hash_get(mrb, hash, name), true);
    }
}

void headers_clear(struct fields *fields, uint64_t kept)
{
    size_t count = 0;

    kept |= FRAMING;
    ARRAY_FOR(field, fields)
        if (FIELD_BIT(field->id) & kept)
            fields->items[count++] = *field;
    fields->count = count;
    fields->present &= kept;
}
