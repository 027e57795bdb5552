/* The certificates, keys and authorities of one load. */
#include "event/tls/material.h"

#include "core/state.h"
#include "os/random.h"

/* OpenSSL's objects for some files, which the next load adopts if the files' contents are the same. */
struct parsed {
    bool is_complete;
    X509 *certificate;
    STACK_OF(X509) * chain;
    EVP_PKEY *key;
    X509_STORE *store;
    STACK_OF(X509_NAME) * names;
};

static void empty_parsed(void *state)
{
    struct parsed *parsed = state;
    X509_free(parsed->certificate);
    pem_free_certificates(parsed->chain);
    EVP_PKEY_free(parsed->key);
    X509_STORE_free(parsed->store);
    sk_X509_NAME_pop_free(parsed->names, X509_NAME_free);
    *parsed = (struct parsed){0};
}

static const struct state_kind parsed_kind = {"ssl object", sizeof(struct parsed), NULL, empty_parsed};

static struct parsed *adopt_parsed(struct conf *cf, struct tls_digest digest, bool may_inherit)
{
    char buffer[sizeof(digest.bytes) * 2 + 1];
    struct text name = TEXT_ON(buffer, NULL);
    if (!may_inherit || !ssl_conf(cf->cycle->root)->inherits_objects)
        random_bytes(digest.bytes, sizeof(digest.bytes));
    text_hex(&name, tls_digest_str(&digest));
    struct parsed *parsed = state_adopt(cf->cycle, &parsed_kind, text_str(&name));
    if (!parsed->is_complete)
        empty_parsed(parsed);
    return parsed;
}

struct tls_load *tls_load_of(struct conf *cf)
{
    struct tls_load *load = cycle_shared(cf->cycle, ssl_slot, sizeof(*load));
    load->files.pool = load->credentials.pool = load->trusts.pool = cf->pool;
    load->contexts.pool = load->staples.pool = cf->pool;
    return load;
}

const struct tls_load *tls_loaded(const struct cycle *cycle)
{
    return cycle->shared[ssl_slot];
}

const tls_expiry_array *tls_expiries(const struct cycle *cycle)
{
    static const tls_expiry_array none;
    return tls_loaded(cycle) ? &tls_loaded(cycle)->expiries : &none;
}

void tls_point_at(struct conf *cf, const struct tls_source *source)
{
    if (source->node)
        conf_point_at(cf, source->node);
}

const struct tls_file *tls_file_load(struct conf *cf, struct str path, const char *what)
{
    struct table *files = &tls_load_of(cf)->files;
    path = conf_file_path(cf, path);
    struct tls_file *file = table_get(files, path);
    if (!file) {
        bool had_failed = conf_has_failed(cf);
        file = POOL_NEW(cf->pool, struct tls_file);
        *file = (struct tls_file){path, conf_read_optional_file(cf, path)};
        table_put(files, path, file);
        tls_digest_add(&file->digest, file->bytes);
        if (!file->bytes.ptr && conf_has_failed(cf) == had_failed)
            conf_error(cf, "cannot load %s \"%s\": the file is missing or unreadable", what, path.ptr);
    }
    return file->bytes.ptr ? file : NULL;
}

static bool refuse(struct conf *cf, const struct tls_source *source, const char *what, struct str name)
{
    tls_point_at(cf, source);
    return conf_error(cf, "cannot load %s \"%s\" (%s)", what, name.ptr, tls_take_error().text);
}

bool tls_check_keys(struct conf *cf, const struct tls_common *settings, const char *prefix)
{
    if (settings->keys.count >= settings->certificates.count)
        return true;
    const struct tls_source *lonely = &settings->certificates.items[settings->keys.count];
    tls_point_at(cf, lonely);
    return conf_error(cf, "no \"%sssl_certificate_key\" is defined for certificate \"%s\"", prefix,
                      str_starts(lonely->text, STR("data:")) ? "data:..." : lonely->text.ptr);
}

static bool read_input(struct conf *cf, const struct tls_source *source, const char *what, struct tls_input *input,
                       struct tls_digest *digest)
{
    tls_point_at(cf, source);
    *input = tls_input_of(cf->pool, cf->cycle, source->text);
    if (!tls_input_is_file(input)) {
        tls_digest_add(digest, source->text);
        return true;
    }
    const struct tls_file *file = tls_file_load(cf, input->name, what);
    if (!file)
        return false;
    input->bytes = file->bytes;
    tls_digest_add(digest, tls_digest_str(&file->digest));
    return true;
}

static bool parse_credential(struct conf *cf, const struct tls_common *settings, size_t index,
                             const struct tls_credential *credential, struct parsed *parsed)
{
    bool was_encrypted;
    parsed->chain = pem_certificates(credential->certificate_input.bytes);
    if (!parsed->chain)
        return refuse(cf, &settings->certificates.items[index], "certificate", credential->certificate_input.name);
    parsed->certificate = sk_X509_shift(parsed->chain);
    parsed->key = pem_key(&credential->key_input, &settings->passwords, &was_encrypted);
    if (!parsed->key)
        return refuse(cf, &settings->keys.items[index], was_encrypted ? "encrypted certificate key" : "certificate key",
                      credential->key_input.name);
    if (!X509_check_private_key(parsed->certificate, parsed->key))
        return conf_error(cf, "the key \"%s\" does not match the certificate \"%s\" (%s)",
                          credential->key_input.name.ptr, credential->certificate_input.name.ptr,
                          tls_take_error().text);
    parsed->is_complete = true;
    return true;
}

static void note_expiry(struct conf *cf, const struct tls_credential *credential)
{
    BIO *subject = BIO_new(BIO_s_mem());
    X509_NAME_print_ex(subject, X509_get_subject_name(credential->certificate), 0, XN_FLAG_RFC2253);
    *ARRAY_PUSH(cf->pool, &tls_load_of(cf)->expiries) = (struct tls_expiry){
        .path = credential->certificate_input.name,
        .subject = tls_written(subject, cf->pool),
        .not_after = tls_time(X509_get0_notAfter(credential->certificate)),
    };
}

const struct tls_credential *tls_credential_load(struct conf *cf, const struct tls_common *settings, size_t index)
{
    struct table *credentials = &tls_load_of(cf)->credentials;
    struct tls_credential read = {0};
    if (!read_input(cf, &settings->certificates.items[index], "certificate", &read.certificate_input, &read.digest))
        return NULL;
    struct tls_digest pair = read.digest;
    if (!read_input(cf, &settings->keys.items[index], "certificate key", &read.key_input, &pair))
        return NULL;
    struct tls_credential *credential = table_get(credentials, tls_digest_str(&pair));
    if (credential)
        return credential->key ? credential : NULL;
    credential = POOL_NEW(cf->pool, struct tls_credential);
    *credential = read;
    table_put(credentials, pool_str(cf->pool, tls_digest_str(&pair)), credential);

    ARRAY_FOR(password, &settings->passwords)
        tls_digest_add(&pair, *password);
    struct parsed *parsed = adopt_parsed(cf, pair, read.key_input.bytes.ptr != NULL);
    if (!parsed->is_complete && !parse_credential(cf, settings, index, credential, parsed))
        return NULL;
    credential->certificate = parsed->certificate;
    credential->chain = parsed->chain;
    credential->key = parsed->key;
    note_expiry(cf, credential);
    return credential;
}

static int compare_names(const X509_NAME *const *a, const X509_NAME *const *b)
{
    return X509_NAME_cmp(*a, *b);
}

static bool add_authorities(X509_STORE *store, const struct tls_file *file, STACK_OF(X509_NAME) * names)
{
    STACK_OF(X509) *certificates = pem_certificates(file->bytes);
    for (int i = 0; i < sk_X509_num(certificates); i++) {
        X509 *certificate = sk_X509_value(certificates, i);
        X509_STORE_add_cert(store, certificate);
        if (names && sk_X509_NAME_find(names, X509_get_subject_name(certificate)) < 0)
            sk_X509_NAME_push(names, X509_NAME_dup(X509_get_subject_name(certificate)));
    }
    bool has_any = certificates != NULL;
    pem_free_certificates(certificates);
    return has_any;
}

static bool parse_trust(struct conf *cf, const struct tls_common *settings, const struct tls_source *advertised,
                        const struct tls_trust *trust, struct parsed *parsed)
{
    parsed->store = X509_STORE_new();
    parsed->names = trust->advertised ? sk_X509_NAME_new(compare_names) : NULL;
    if (trust->advertised && !add_authorities(parsed->store, trust->advertised, parsed->names))
        return refuse(cf, advertised, "certificate", trust->advertised->path);
    if (trust->trusted && !add_authorities(parsed->store, trust->trusted, NULL))
        return refuse(cf, &settings->trusted, "certificate", trust->trusted->path);
    if (trust->crl && !pem_add_crls(parsed->store, trust->crl->bytes))
        return refuse(cf, &settings->crl, "CRL", trust->crl->path);
    if (trust->crl)
        X509_STORE_set_flags(parsed->store, X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL);
    parsed->is_complete = true;
    return true;
}

static bool read_optional(struct conf *cf, const struct tls_source *source, const char *what,
                          const struct tls_file **file, struct tls_digest *digest)
{
    if (source && source->text.len) {
        tls_point_at(cf, source);
        *file = tls_file_load(cf, source->text, what);
        if (!*file)
            return false;
    }
    tls_digest_add(digest, *file ? tls_digest_str(&(*file)->digest) : STR_NULL);
    return true;
}

const struct tls_trust *tls_trust_load(struct conf *cf, const struct tls_common *settings,
                                       const struct tls_source *advertised)
{
    struct table *trusts = &tls_load_of(cf)->trusts;
    struct tls_trust read = {0};
    if (!read_optional(cf, advertised, "certificate", &read.advertised, &read.digest) ||
        !read_optional(cf, &settings->trusted, "certificate", &read.trusted, &read.digest) ||
        !read_optional(cf, &settings->crl, "CRL", &read.crl, &read.digest))
        return NULL;
    struct tls_trust *trust = table_get(trusts, tls_digest_str(&read.digest));
    if (trust)
        return trust->store ? trust : NULL;
    trust = POOL_NEW(cf->pool, struct tls_trust);
    *trust = read;
    table_put(trusts, tls_digest_str(&trust->digest), trust);

    struct parsed *parsed = adopt_parsed(cf, trust->digest, true);
    if (!parsed->is_complete && !parse_trust(cf, settings, advertised, trust, parsed))
        return NULL;
    trust->store = parsed->store;
    trust->names = parsed->names;
    return trust;
}
