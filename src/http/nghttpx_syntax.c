/* Reads the lines, addresses and durations of nghttpx's configuration file. */
#include "http/nghttpx_syntax.h"

bool nghttpx_next_option(struct nghttpx_reader *reader)
{
    if (!reader->line)
        str_skip(&reader->rest, "\xef\xbb\xbf");
    while (reader->rest.len) {
        struct str line = str_cut(&reader->rest, '\n');

        reader->line++;
        line.len -= str_ends(line, STR("\r"));
        line = str_trim(line);
        if (!line.len || line.ptr[0] == '#')
            continue;
        reader->name = str_trim(str_cut(&line, '='));
        reader->value = line.ptr ? str_trim(line) : STR_NULL;
        return true;
    }
    return false;
}

struct str nghttpx_address(struct pool *pool, struct str text)
{
    if (str_istarts(text, STR("unix:")))
        return text.len > strlen("unix:") ? pool_join(pool, STR("unix:"), str_drop(text, strlen("unix:"))) : STR_NULL;
    struct str host = str_cut(&text, ',');
    int64_t port = str_to_number(text);

    if (!host.len || port < 1 || port > UINT16_MAX || str_ieq(host, STR("unix")))
        return STR_NULL;
    for (size_t i = 0; i < host.len; i++)
        if (!char_is_alpha(host.ptr[i]) && !char_is_digit(host.ptr[i]) &&
            !(host.ptr[i] && strchr(".-_:*", host.ptr[i])))
            return STR_NULL;
    return pool_printf(pool, str_find_char(host, ':') < 0 ? "%.*s:%d" : "[%.*s]:%d", STR_ARG(host), (int)port);
}

int64_t nghttpx_duration(struct str text)
{
    static const struct {
        struct str suffix;
        int64_t ms;
    } units[] = {{STR_INIT("ms"), 1},
                 {STR_INIT("s"), 1000},
                 {STR_INIT("m"), 60000},
                 {STR_INIT("h"), 3600000},
                 {STR_INIT(""), 1000}};
    size_t digits = 0;

    while (digits < text.len && char_is_digit(text.ptr[digits]))
        digits++;
    int64_t count = str_to_number(str_take(text, digits));

    for (size_t i = 0; i < COUNT_OF(units) && count >= 0 && count <= INT32_MAX; i++)
        if (str_ieq(str_drop(text, digits), units[i].suffix))
            return count * units[i].ms;
    return -1;
}
