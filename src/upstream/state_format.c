/* Writes and reads the text of a state file. */
#include "upstream/state_format.h"

#include "core/escape.h"

#include <inttypes.h>

#define VERSION 1
#define HASH_DIGITS 16

struct reading {
    struct pool *pool;
    enum realm realm;
    upstream_server_array *edits;
    bool has_version, has_ended;
};

static void add_word(struct text *text, struct str word)
{
    text_char(text, ' ');
    text_escaped(text, word, ESCAPE_URI);
}

struct str state_format(const upstream_server_array *servers, struct pool *pool)
{
    struct text text = TEXT_IN(pool);
    text_printf(&text, "# Live edits of an upstream group, written by weir.\nversion %d;\n", VERSION);
    ARRAY_FOR(server, servers) {
        if (!server->is_edited)
            continue;
        text_add(&text, server->is_removed ? STR("removed") : STR("server"));
        add_word(&text, server->name);
        str_array parameters = server->is_removed ? (str_array){0} : server_parameters(server, pool);
        ARRAY_FOR(parameter, &parameters)
            add_word(&text, *parameter);
        if (server->line_hash)
            text_printf(&text, " overrides=%016" PRIx64, server->line_hash);
        text_add(&text, STR(";\n"));
    }
    text_add(&text, STR("end;\n"));
    return text_str(&text);
}

static bool read_hash(struct str digits, uint64_t *hash)
{
    int64_t high = str_to_hex(str_take(digits, HASH_DIGITS / 2)), low = str_to_hex(str_drop(digits, HASH_DIGITS / 2));
    *hash = (uint64_t)high << 32 | (uint64_t)low;
    return digits.len == HASH_DIGITS && high >= 0 && low >= 0;
}

static const char *read_server(struct reading *reading, struct str words, bool is_removed)
{
    struct upstream_server server;
    struct str word;
    if (!str_next_item(&words, ' ', &word))
        return "no address";
    const char *problem =
        server_start(&server, reading->pool, unescaped(reading->pool, word), server_default_port(reading->realm));
    while (!problem && str_next_item(&words, ' ', &word)) {
        if (str_skip(&word, "overrides="))
            problem = read_hash(word, &server.line_hash) ? NULL : "invalid parameter";
        else
            problem = server_set(&server, unescaped(reading->pool, word));
    }
    if (problem)
        return problem;
    if (is_removed && !server.line_hash)
        return "no \"overrides\"";
    server.resolve = server_has_name(&server);
    server.is_edited = true;
    server.is_removed = is_removed;
    problem = is_removed ? NULL : server_finish(&server);
    *ARRAY_PUSH(reading->pool, reading->edits) = server;
    return problem;
}

static const char *read_line(struct reading *reading, struct str line)
{
    if (!str_ends(line, STR(";")))
        return "no \";\"";
    if (reading->has_ended)
        return "text after \"end\"";
    line.len--;
    struct str word = str_cut(&line, ' ');
    if (str_is(word, "server") || str_is(word, "removed"))
        return read_server(reading, line, str_is(word, "removed"));
    if (str_is(word, "version")) {
        reading->has_version = true;
        return str_to_number(str_trim(line)) == VERSION ? NULL : "a version that this weir does not know";
    }
    reading->has_ended = str_is(word, "end");
    return reading->has_ended ? NULL : "an unknown keyword";
}

struct str state_parse(struct str text, enum realm realm, struct pool *pool, upstream_server_array *edits)
{
    struct reading reading = {pool, realm, edits};
    *edits = (upstream_server_array){0};
    str_skip(&text, "\xef\xbb\xbf");
    for (unsigned number = 1; text.len; number++) {
        struct str line = str_cut(&text, '\n');
        line = str_trim(str_take(line, line.len - str_ends(line, STR("\r"))));
        const char *problem = line.len && line.ptr[0] != '#' ? read_line(&reading, line) : NULL;
        if (problem)
            return pool_printf(pool, "%s in line %u", problem, number);
    }
    return reading.has_version && !reading.has_ended ? STR("it is cut short") : STR_NULL;
}
