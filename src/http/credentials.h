/* Basic credentials, as RFC 7617 has them. */
#pragma once

#include "http/request.h"

/* Both strings end in NUL and hold no other. They live in the request's pool. */
struct credentials {
    struct str user, password;
};

/* Reads FIELD_AUTHORIZATION or FIELD_PROXY_AUTHORIZATION. Returns false if the field is absent, of another scheme
 * or malformed, or names no user. */
bool http_basic_credentials(const struct http_request *r, enum field_id id, struct credentials *credentials);

/* FIELD_PROXY_AUTHORIZATION if the client takes weir for its proxy: in a CONNECT, or with an absolute target where
 * `is_forward_proxy` is set. Otherwise FIELD_AUTHORIZATION. */
enum field_id http_credentials_field(const struct http_request *r);
