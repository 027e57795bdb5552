/* Reads a TLS ClientHello (RFC 8446, 4.1.2), however it is cut into records. */
#include "stream/modules/preread/hello.h"

#include "core/text.h"
#include "os/memory.h"

enum { RECORD_HEAD = 5, RECORD_HANDSHAKE = 22, MESSAGE_HEAD = 4, CLIENT_HELLO = 1, RANDOM_SIZE = 32 };
enum { EXTENSION_SERVER_NAME = 0, EXTENSION_ALPN = 16, EXTENSION_VERSIONS = 43 };
enum { VERSION_SSL2 = 0x0002, VERSION_SSL3 = 0x0300, VERSION_TLS13 = 0x0304, MAX_NAME = 255 };

/* Reading past the end yields nothing, and sets the flag that all readers of one message share. */
struct reader {
    struct str rest;
    bool *overran;
};

static struct str take(struct reader *in, size_t len)
{
    struct str bytes = str_take(in->rest, len);

    *in->overran |= bytes.len < len;
    in->rest = str_drop(in->rest, len);
    return bytes;
}

static size_t number_of(struct str bytes)
{
    size_t number = 0;

    for (size_t i = 0; i < bytes.len; i++)
        number = number << 8 | (uint8_t)bytes.ptr[i];
    return number;
}

/* Takes a length of `width` bytes and what it counts. */
static struct reader take_vector(struct reader *in, size_t width)
{
    size_t len = number_of(take(in, width));

    return (struct reader){take(in, len), in->overran};
}

static struct str version_name(size_t version)
{
    static const char *const names[] = {"SSLv3", "TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"};

    if (version >= VERSION_SSL3 && version <= VERSION_TLS13)
        return str_c(names[version - VERSION_SSL3]);
    return version == VERSION_SSL2 ? STR("SSLv2") : STR("");
}

static size_t highest_version(struct reader list, size_t highest)
{
    while (list.rest.len) {
        size_t version = number_of(take(&list, 2));

        if (version > highest && version <= VERSION_TLS13)
            highest = version;
    }
    return highest;
}

/* The name goes on to choose backends, so it must not read as a path or as anything but one word. */
static bool is_host_name(struct str name)
{
    for (size_t i = 0; i < name.len; i++)
        if ((uint8_t)name.ptr[i] <= ' ' || name.ptr[i] == '\x7f' || name.ptr[i] == '/' || name.ptr[i] == ':')
            return false;
    return name.len <= MAX_NAME;
}

static struct str first_host_name(struct reader list)
{
    bool is_host = number_of(take(&list, 1)) == 0;
    struct str name = take_vector(&list, 2).rest;

    return is_host && is_host_name(name) ? name : STR("");
}

static struct str join_protocols(struct reader list, struct pool *pool)
{
    struct text text = TEXT_IN(pool);

    while (list.rest.len) {
        if (text.len)
            text_char(&text, ',');
        text_add(&text, take_vector(&list, 1).rest);
    }
    return text_str(&text);
}

static enum hello_result read_message(struct str body, struct pool *pool, struct client_hello *hello)
{
    bool overran = false;
    struct reader in = {body, &overran};
    struct client_hello found = {STR(""), STR(""), STR("")};
    size_t version = number_of(take(&in, 2));

    take(&in, RANDOM_SIZE);
    take_vector(&in, 1); /* the session */
    take_vector(&in, 2); /* ciphers */
    take_vector(&in, 1); /* compression methods */
    for (struct reader all = in.rest.len ? take_vector(&in, 2) : in; all.rest.len;) {
        size_t type = number_of(take(&all, 2));
        struct reader extension = take_vector(&all, 2);

        if (type == EXTENSION_SERVER_NAME && !found.server_name.len)
            found.server_name = first_host_name(take_vector(&extension, 2));
        else if (type == EXTENSION_ALPN && !found.alpn.len)
            found.alpn = join_protocols(take_vector(&extension, 2), pool);
        else if (type == EXTENSION_VERSIONS)
            version = highest_version(take_vector(&extension, 1), version);
    }
    if (overran)
        return HELLO_MALFORMED;
    *hello = (struct client_hello){version_name(version), pool_str(pool, found.server_name), found.alpn};
    return HELLO_READ;
}

static bool starts_handshake_record(struct str data)
{
    static const char start[] = {RECORD_HANDSHAKE, VERSION_SSL3 >> 8};

    return str_starts(str_of(start, sizeof start), str_take(data, sizeof start));
}

/* Finds the first `len` bytes that the records carry, and copies them unless `out` is NULL. */
static enum hello_result gather(struct str data, size_t len, char *out)
{
    for (size_t done = 0; done < len;) {
        if (!starts_handshake_record(data))
            return HELLO_MALFORMED;
        if (data.len < RECORD_HEAD)
            return HELLO_INCOMPLETE;
        size_t size = number_of(str_of(data.ptr + 3, 2));
        struct str piece = str_take(str_drop(data, RECORD_HEAD), MIN(size, len - done));

        if (!size)
            return HELLO_MALFORMED;
        if (out)
            memcpy(out + done, piece.ptr, piece.len);
        done += piece.len;
        data = str_drop(data, RECORD_HEAD + size);
    }
    return HELLO_READ;
}

/* SSL 2's format has a two-byte length with its top bit set, the message type and the version, and no extensions. */
static enum hello_result read_ssl2(struct str data, struct client_hello *hello)
{
    if (data.len < RECORD_HEAD)
        return HELLO_INCOMPLETE;
    struct str protocol = version_name(number_of(str_of(data.ptr + 3, 2)));

    if (data.ptr[2] != CLIENT_HELLO || !protocol.len)
        return HELLO_NOT_TLS;
    *hello = (struct client_hello){protocol, STR(""), STR("")};
    return HELLO_READ;
}

enum hello_result hello_parse(struct str data, struct pool *pool, struct client_hello *hello)
{
    char head[MESSAGE_HEAD];

    if (data.len && data.ptr[0] & 0x80)
        return read_ssl2(data, hello);
    if (!starts_handshake_record(data))
        return HELLO_NOT_TLS;
    enum hello_result result = gather(data, sizeof head, head);

    if (result != HELLO_READ)
        return result;
    if (head[0] != CLIENT_HELLO)
        return HELLO_MALFORMED;
    size_t len = MESSAGE_HEAD + number_of(str_of(head + 1, MESSAGE_HEAD - 1));

    result = gather(data, len, NULL);
    if (result != HELLO_READ)
        return result;
    char *message = memory_raw(len);

    gather(data, len, message);
    result = read_message(str_drop(str_of(message, len), MESSAGE_HEAD), pool, hello);
    free(message);
    return result;
}
