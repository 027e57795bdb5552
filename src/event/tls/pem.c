/* Turns what a certificate or key directive names into OpenSSL's objects. */
#define OPENSSL_SUPPRESS_DEPRECATED /* engines */

#include "event/tls/pem.h"

#include <openssl/engine.h>
#include <openssl/err.h>
#include <openssl/store.h>
#include <openssl/ui.h>

static struct str absolute_path(struct pool *pool, const struct cycle *cycle, struct str path)
{
    if (str_starts(path, STR("/")))
        return pool_str(pool, path);
    struct str main_file = str_c(cycle->options->conf_path);
    return pool_join(pool, str_take(main_file, (size_t)(str_rfind_char(main_file, '/') + 1)), path);
}

struct tls_input tls_input_of(struct pool *pool, const struct cycle *cycle, struct str text)
{
    if (str_skip(&text, "data:"))
        return (struct tls_input){FROM_DATA, STR("data:..."), text};
    if (str_starts(text, STR("engine:")))
        return (struct tls_input){FROM_ENGINE, pool_str(pool, text)};
    if (!str_skip(&text, "store:"))
        return (struct tls_input){FROM_FILE, absolute_path(pool, cycle, text)};
    if (str_skip(&text, "file://localhost") || str_skip(&text, "file://") || str_skip(&text, "file:"))
        return (struct tls_input){FROM_STORE_FILE, absolute_path(pool, cycle, text)};
    return (struct tls_input){FROM_STORE, pool_str(pool, text)};
}

/* Whether reading stopped because the text had no more objects, and not at a broken one. */
static bool reached_end(void)
{
    unsigned long error = ERR_peek_last_error();
    if (ERR_GET_LIB(error) != ERR_LIB_PEM || ERR_GET_REASON(error) != PEM_R_NO_START_LINE)
        return false;
    ERR_clear_error();
    return true;
}

struct password {
    struct str text;
    bool was_asked;
};

static int give_password(char *out, int size, int writing, void *data)
{
    struct password *password = data;
    (void)writing;
    if (!password)
        return -1;
    password->was_asked = true;
    if (!password->text.ptr || password->text.len > (size_t)size)
        return -1;
    memcpy(out, password->text.ptr, password->text.len);
    return (int)password->text.len;
}

STACK_OF(X509) * pem_certificates(struct str pem)
{
    BIO *bio = tls_reader(pem);
    STACK_OF(X509) *certificates = sk_X509_new_null();
    for (X509 *certificate; (certificate = PEM_read_bio_X509_AUX(bio, NULL, give_password, NULL));)
        sk_X509_push(certificates, certificate);
    BIO_free(bio);
    if (sk_X509_num(certificates) > 0 && reached_end())
        return certificates;
    pem_free_certificates(certificates);
    return NULL;
}

void pem_free_certificates(STACK_OF(X509) * certificates)
{
    sk_X509_pop_free(certificates, X509_free);
}

bool pem_add_crls(X509_STORE *store, struct str pem)
{
    BIO *bio = tls_reader(pem);
    bool has_any = false;
    for (X509_CRL *crl; (crl = PEM_read_bio_X509_CRL(bio, NULL, give_password, NULL)); X509_CRL_free(crl))
        has_any |= X509_STORE_add_crl(store, crl) == 1;
    BIO_free(bio);
    return has_any && reached_end();
}

#ifndef OPENSSL_NO_ENGINE
static EVP_PKEY *key_from_engine(struct str text)
{
    str_skip(&text, "engine:");
    struct str name = str_cut(&text, ':');
    char *terminated = OPENSSL_strndup(name.ptr, name.len);
    ENGINE *engine = ENGINE_by_id(terminated);
    EVP_PKEY *key = NULL;
    OPENSSL_free(terminated);
    if (engine && text.ptr && ENGINE_init(engine)) {
        key = ENGINE_load_private_key(engine, text.ptr, NULL, NULL);
        ENGINE_finish(engine);
    }
    ENGINE_free(engine);
    return key;
}

bool pem_use_engine(const char *name)
{
    ENGINE *engine = ENGINE_by_id(name);
    bool is_set = engine && ENGINE_set_default(engine, ENGINE_METHOD_ALL);
    ENGINE_free(engine);
    return is_set;
}
#else
bool pem_use_engine(const char *name)
{
    ERR_raise_data(ERR_LIB_USER, ERR_R_UNSUPPORTED, "%s: this OpenSSL has no engines", name);
    return false;
}

static EVP_PKEY *key_from_engine(struct str text)
{
    pem_use_engine(text.ptr);
    return NULL;
}
#endif

/* Reads the store in `bio`, or else at `uri`. */
static EVP_PKEY *key_from_store(BIO *bio, const char *uri, struct password *password)
{
    UI_METHOD *ui = UI_UTIL_wrap_read_pem_callback(give_password, 0);
    OSSL_STORE_CTX *store = bio ? OSSL_STORE_attach(bio, "file", NULL, NULL, ui, password, NULL, NULL, NULL)
                                : OSSL_STORE_open(uri, ui, password, NULL, NULL);
    EVP_PKEY *key = NULL;
    if (store) {
        OSSL_STORE_expect(store, OSSL_STORE_INFO_PKEY);
        for (OSSL_STORE_INFO *info; !key && (info = OSSL_STORE_load(store)); OSSL_STORE_INFO_free(info))
            key = OSSL_STORE_INFO_get1_PKEY(info);
        OSSL_STORE_close(store);
    }
    UI_destroy_method(ui);
    return key;
}

static EVP_PKEY *key_with_password(const struct tls_input *input, struct password *password)
{
    ERR_clear_error();
    if (input->origin == FROM_ENGINE)
        return key_from_engine(input->name);
    if (input->origin == FROM_STORE)
        return key_from_store(NULL, input->name.ptr, password);
    BIO *bio = tls_reader(input->bytes);
    EVP_PKEY *key = input->origin == FROM_STORE_FILE ? key_from_store(bio, NULL, password)
                                                     : PEM_read_bio_PrivateKey(bio, NULL, give_password, password);
    BIO_free(bio);
    return key;
}

EVP_PKEY *pem_key(const struct tls_input *input, const str_array *passwords, bool *was_encrypted)
{
    struct password password = {0};
    EVP_PKEY *key = NULL;
    size_t tried = 0;
    do {
        password.text = tried < passwords->count ? passwords->items[tried] : STR_NULL;
        key = key_with_password(input, &password);
    } while (!key && password.was_asked && ++tried < passwords->count);
    if (key)
        ERR_clear_error();
    *was_encrypted = password.was_asked;
    return key;
}
