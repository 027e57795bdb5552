/* Header and trailer fields. */
#include "http/fields.h"
#include "core/array.h"
#include "core/escape.h"

_Static_assert(FIELD_COUNT <= 64, "a set of field ids is one uint64_t");

static const struct str names[FIELD_COUNT] = {
#define X(id, name) [FIELD_##id] = STR_INIT(name),
    HTTP_FIELDS(X)
#undef X
};

/* The ids, by a hash of their names, with linear probing. */
static uint8_t ids[512];
static bool token_chars[256];

static size_t place_of(struct str name)
{
    return name.len * 37 + (size_t)(name.ptr[0] & 31) * 11 + (size_t)(name.ptr[name.len - 1] & 31) * 3;
}

__attribute__((constructor)) static void prepare(void)
{
    for (unsigned id = FIELD_OTHER + 1; id < FIELD_COUNT; id++) {
        size_t place = place_of(names[id]);

        while (ids[place % COUNT_OF(ids)])
            place++;
        ids[place % COUNT_OF(ids)] = (uint8_t)id;
    }
    for (int c = '!'; c <= '~'; c++)
        token_chars[c] = !strchr("\"(),/:;<=>?@[\\]{}", c);
}

enum field_id field_id_of(struct str name)
{
    if (!name.len)
        return FIELD_OTHER;
    for (size_t place = place_of(name);; place++) {
        enum field_id id = ids[place % COUNT_OF(ids)];

        if (id == FIELD_OTHER || str_eq(names[id], name) || str_ieq(names[id], name))
            return id;
    }
}

struct str field_name(enum field_id id)
{
    return names[id];
}

bool field_name_is_valid(struct str name)
{
    for (size_t i = 0; i < name.len; i++)
        if (!token_chars[(uint8_t)name.ptr[i]])
            return false;
    return name.len > 0;
}

void fields_push(struct fields *fields, struct pool *pool, struct field field)
{
    if (!fields->capacity) {
        fields->capacity = 12;
        fields->items = pool_raw(pool, fields->capacity * sizeof field);
    } else if (fields->count == fields->capacity) {
        fields->items = array_make_room(pool, fields->items, fields->count, &fields->capacity, sizeof field);
    }
    fields->items[fields->count++] = field;
    fields->present |= FIELD_BIT(field.id);
}

void fields_add(struct fields *fields, struct pool *pool, enum field_id id, struct str value)
{
    fields_push(fields, pool, (struct field){names[id], escaped(pool, value.ptr ? value : STR(""), ESCAPE_FIELD), id});
}

void fields_add_named(struct fields *fields, struct pool *pool, struct str name, struct str value)
{
    fields_add(fields, pool, field_id_of(name), value);
    fields->items[fields->count - 1].name = name;
}

void fields_set(struct fields *fields, struct pool *pool, enum field_id id, struct str value)
{
    fields_remove(fields, id);
    fields_add(fields, pool, id, value);
}

/* `name` counts only for FIELD_OTHER. */
static bool is_named(const struct field *field, enum field_id id, struct str name)
{
    return field->id == id && (id != FIELD_OTHER || str_ieq(field->name, name));
}

static void remove_all(struct fields *fields, enum field_id id, struct str name)
{
    size_t kept = 0;

    if (!fields_has(fields, id))
        return;
    fields->present = 0;
    ARRAY_FOR(field, fields) {
        if (!is_named(field, id, name)) {
            fields->present |= FIELD_BIT(field->id);
            fields->items[kept++] = *field;
        }
    }
    fields->count = kept;
}

void fields_remove(struct fields *fields, enum field_id id)
{
    remove_all(fields, id, STR_NULL);
}

void fields_remove_named(struct fields *fields, struct str name)
{
    remove_all(fields, field_id_of(name), name);
}

static struct str first_value(const struct fields *fields, enum field_id id, struct str name)
{
    if (fields_has(fields, id))
        ARRAY_FOR(field, fields)
            if (is_named(field, id, name))
                return field->value;
    return STR_NULL;
}

struct str fields_get(const struct fields *fields, enum field_id id)
{
    return first_value(fields, id, STR_NULL);
}

struct str fields_get_named(const struct fields *fields, struct str name)
{
    return first_value(fields, field_id_of(name), name);
}

/* Adds a value to `joined`, which stands in `text` from the second value on. */
static struct str join(struct str joined, struct text *text, const struct field *field)
{
    if (!joined.ptr)
        return field->value;
    if (!text->len)
        text_add(text, joined);
    text_add(text, field->id == FIELD_COOKIE ? STR("; ") : STR(", "));
    text_add(text, field->value);
    return text_str(text);
}

struct str fields_joined(const struct fields *fields, struct pool *pool, enum field_id id)
{
    struct text text = TEXT_IN(pool);
    struct str joined = STR_NULL;

    if (fields_has(fields, id))
        ARRAY_FOR(field, fields)
            if (field->id == id)
                joined = join(joined, &text, field);
    return joined;
}

static bool matches_variable(struct str name, struct str variable)
{
    if (name.len != variable.len)
        return false;
    for (size_t i = 0; i < name.len; i++)
        if (char_lower(name.ptr[i]) != char_lower(variable.ptr[i]) && (name.ptr[i] != '-' || variable.ptr[i] != '_'))
            return false;
    return true;
}

struct str fields_joined_named(const struct fields *fields, struct pool *pool, struct str name)
{
    struct text text = TEXT_IN(pool);
    struct str joined = STR_NULL;

    ARRAY_FOR(field, fields)
        if (matches_variable(field->name, name))
            joined = join(joined, &text, field);
    return joined;
}

bool fields_has_token(const struct fields *fields, enum field_id id, struct str token)
{
    if (fields_has(fields, id))
        ARRAY_FOR(field, fields)
            if (field->id == id && str_has_token(field->value, token))
                return true;
    return false;
}

struct str fields_cookie(const struct fields *fields, enum field_id id, struct str name)
{
    ARRAY_FOR(field, fields) {
        struct str list = field->id == id ? field->value : STR_NULL;

        for (struct str pair; str_next_item(&list, ';', &pair);) {
            if (str_ieq(str_trim(str_cut(&pair, '=')), name) && pair.ptr)
                return str_trim(pair);
            if (id == FIELD_SET_COOKIE)
                break;
        }
    }
    return STR_NULL;
}
