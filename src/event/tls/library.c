/* Small helpers around OpenSSL: its error queue, its allocations, and digests of settings. */
#define OPENSSL_SUPPRESS_DEPRECATED /* SHA256_Init() needs no algorithm fetch */

#include "event/tls/library.h"

#include "core/text.h"
#include "os/memory.h"
#include "os/thread.h"

#include <endian.h>
#include <malloc.h>
#include <openssl/err.h>

/* OpenSSL allocates a buffer for each record that it reads or writes, so that idle connections hold none. */
#define RECORD_BUFFER_LEAST (16u << 10)
#define RECORD_BUFFER_SIZE (18u << 10)
#define MALLOC_SLACK 32

static _Thread_local struct free_list record_buffers = {.size = RECORD_BUFFER_SIZE, .limit = 8};

/* A handshake also makes and frees hundreds of small objects. List N holds pieces of at least 16 N + 8 bytes, which
 * are the sizes that malloc() rounds to. */
#define SMALL_STEP 16
#define SMALL_EXTRA 8
#define SMALL_LISTS 33

static _Thread_local struct free_list small_objects[SMALL_LISTS] = {[1 ... SMALL_LISTS - 1] = {.limit = 64}};

struct tls_reason tls_take_error(void)
{
    struct tls_reason reason = {"SSL:"};
    struct text text = TEXT_ON(reason.text, NULL);
    const char *data;
    int flags;
    text.len = strlen(reason.text);
    if (!ERR_peek_error())
        text_add(&text, STR(" no reason given"));
    for (unsigned long error; (error = ERR_get_error_all(NULL, NULL, NULL, &data, &flags));) {
        char line[128];
        ERR_error_string_n(error, line, sizeof(line));
        text_printf(&text, " %s", line);
        if ((flags & ERR_TXT_STRING) && *data)
            text_printf(&text, ":%s", data);
    }
    text_str(&text);
    return reason;
}

static void *allocate(size_t size, const char *file, int line)
{
    (void)file, (void)line;
    size_t index = (MAX(size, SMALL_STEP) - SMALL_EXTRA - 1) / SMALL_STEP + 1;
    if (index < SMALL_LISTS && small_objects[index].count)
        return free_list_take(&small_objects[index]);
    if (size > RECORD_BUFFER_LEAST && size <= RECORD_BUFFER_SIZE)
        return free_list_take(&record_buffers);
    return malloc(size);
}

static void deallocate(void *memory, const char *file, int line)
{
    (void)file, (void)line;
    if (!memory)
        return;
    size_t size = thread_loop_index >= 0 ? malloc_usable_size(memory) : 0;
    if (size >= SMALL_EXTRA && size < SMALL_EXTRA + SMALL_LISTS * SMALL_STEP)
        free_list_give(&small_objects[(size - SMALL_EXTRA) / SMALL_STEP], memory);
    else if (size - RECORD_BUFFER_SIZE < MALLOC_SLACK)
        free_list_give(&record_buffers, memory);
    else
        free(memory);
}

static void *reallocate(void *memory, size_t size, const char *file, int line)
{
    (void)file, (void)line;
    return realloc(memory, size);
}

void tls_recycle_buffers(void)
{
    CRYPTO_set_mem_functions(allocate, reallocate, deallocate);
}

void tls_free_recycled_buffers(void)
{
    record_buffers.limit = 0;
    for (size_t i = 0; i < SMALL_LISTS; i++)
        small_objects[i].limit = 0;
    free_lists_clear();
}

void tls_digest_add(struct tls_digest *digest, struct str bytes)
{
    SHA256_CTX sha;
    SHA256_Init(&sha);
    SHA256_Update(&sha, digest->bytes, sizeof(digest->bytes));
    SHA256_Update(&sha, bytes.ptr, bytes.len);
    SHA256_Final(digest->bytes, &sha);
}

void tls_digest_add_number(struct tls_digest *digest, uint64_t number)
{
    uint64_t wire = htobe64(number);
    tls_digest_add(digest, str_of((const char *)&wire, sizeof(wire)));
}

BIO *tls_reader(struct str bytes)
{
    return BIO_new_mem_buf(bytes.ptr ? bytes.ptr : "", (int)MIN(bytes.len, INT_MAX));
}

struct str tls_written(BIO *bio, struct pool *pool)
{
    char *bytes = NULL;
    long len = BIO_get_mem_data(bio, &bytes);
    struct str copy = pool_str(pool, len > 0 ? str_of(bytes, (size_t)len) : STR(""));
    BIO_free(bio);
    return copy;
}

time_t tls_time(const ASN1_TIME *time)
{
    struct tm parts;
    return time && ASN1_TIME_to_tm(time, &parts) ? timegm(&parts) : -1;
}
