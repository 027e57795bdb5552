/* Turns what a certificate or key directive names into OpenSSL's objects. It opens no file: the caller does. */
#pragma once

#include "core/array.h"
#include "core/cycle.h"
#include "event/tls/library.h"

enum tls_origin { FROM_FILE, FROM_STORE_FILE, FROM_DATA, FROM_STORE, FROM_ENGINE };

struct tls_input {
    enum tls_origin origin;
    struct str name;  /* NUL-terminated and fit for a log: an absolute path, a URI, "engine:NAME:ID" or "data:..." */
    struct str bytes; /* the caller fills these in for a file */
};

/* Understands "data:", "store:" and "engine:". A relative path starts at the main configuration file. */
struct tls_input tls_input_of(struct pool *pool, const struct cycle *cycle, struct str text);

static inline bool tls_input_is_file(const struct tls_input *input)
{
    return input->origin == FROM_FILE || input->origin == FROM_STORE_FILE;
}

/* On failure these return NULL or false, and the reason is in OpenSSL's error queue. */

/* One certificate or more, in their order. */
STACK_OF(X509) * pem_certificates(struct str pem);
void pem_free_certificates(STACK_OF(X509) * certificates);
bool pem_add_crls(X509_STORE *store, struct str pem);

/* Tries each password in turn. `*was_encrypted` says whether one was asked for. */
EVP_PKEY *pem_key(const struct tls_input *input, const str_array *passwords, bool *was_encrypted);

/* Makes an OpenSSL engine the default for all that it can do. */
bool pem_use_engine(const char *name);
