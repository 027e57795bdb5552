/* What the files of --explain say to each other. */
#pragma once

#include "http/proxy/fetch.h"
#include "http/transport.h"

/* Prints a line of the explanation, ending in the place of `node` unless that is NULL. */
void explain_say(const struct http_request *r, const char *heading, const struct conf_node *node, const char *format,
                 ...) PRINTF(4, 5);
/* A directive as it is written, without its block. */
const char *explain_quote(const struct http_request *r, const struct conf_node *node);
void explain_fields(const struct http_request *r, const struct fields *fields, const char *separator);

/* Drops the cycle's handlers and filters that would do more than decide. */
void explain_prepare(struct cycle *cycle);
/* Prints the response's head, and drops its body. */
extern const struct http_transport explain_transport;
/* Prints the request's server, and then runs it, printing each step. With a status, it fails the request instead. */
void explain_run(struct http_request *r, unsigned status);

/* Prints where the request would go, and what would be sent. Returns 0, or the status that it would fail with. */
unsigned explain_backend(struct http_request *r, const struct gateway *gateway, const struct pass *pass);
/* The same for route_pass; under another handler it prints nothing. */
unsigned explain_route(struct http_request *r);
