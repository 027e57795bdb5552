/* The table of Prometheus metrics. A row whose path is not in the tree gives nothing. */
#include "http/api/metrics.h"

static const struct metric whole[] = {
    {"build_info", "weir/version", "version", METRIC_STATE, "The version of weir."},
    {"config_generation", "weir/generation", "", METRIC_GAUGE, "The number of the configuration in force."},
    {"config_load_timestamp_seconds", "weir/load_time", "", METRIC_TIME, "When that configuration was loaded."},
    {"config_last_reload_successful", "weir/last_reload_error", "", METRIC_IS_NULL, "0 if the last reload failed."},
    {"connections_accepted_total", "connections/accepted", "", METRIC_COUNTER, "Client connections accepted."},
    {"connections_dropped_total", "connections/dropped", "", METRIC_COUNTER, "Connections there was no room for."},
    {"connections_active", "connections/active", "", METRIC_GAUGE, "Client connections at work."},
    {"connections_idle", "connections/idle", "", METRIC_GAUGE, "Client connections between requests."},
    {"certificate_expiry_timestamp_seconds", "certificates/*/not_after", "file", METRIC_TIME, "When it expires."},
    {"http_requests_total", "http/requests/total", "", METRIC_COUNTER, "Requests from clients."},
    {"http_requests_processing", "http/requests/processing", "", METRIC_GAUGE, "Requests in progress."},
    {"resolver_queries_total", "resolvers/*/queries/*", "zone type", METRIC_COUNTER, "Lookups asked for."},
    {"resolver_sent_total", "resolvers/*/sent/*", "zone type", METRIC_COUNTER, "Queries sent to name servers."},
    {"resolver_responses_total", "resolvers/*/responses/*", "zone status", METRIC_COUNTER, "Outcomes of queries."},
    {"http_limit_conn_total", "http/limit_conns/*/*", "zone status", METRIC_COUNTER, "Decisions of limit_conn."},
    {"http_limit_req_total", "http/limit_reqs/*/*", "zone status", METRIC_COUNTER, "Decisions of limit_req."},
    {"stream_limit_conn_total", "stream/limit_conns/*/*", "zone status", METRIC_COUNTER, "Decisions of limit_conn."},
    {"http_upstream_queue_waiting", "http/upstreams/*/queue/waiting", "upstream", METRIC_GAUGE, "Requests queued."},
    {"stream_upstream_queue_waiting", "stream/upstreams/*/queue/waiting", "upstream", METRIC_GAUGE, "Sessions queued."},
    {0},
};

static const struct metric handshakes[] = {
    {"ssl_handshakes_total", "ssl/handshaked", "", METRIC_COUNTER, "TLS handshakes completed."},
    {"ssl_reuses_total", "ssl/reuses", "", METRIC_COUNTER, "TLS handshakes that resumed a session."},
    {"ssl_timeouts_total", "ssl/timedout", "", METRIC_COUNTER, "TLS handshakes that timed out."},
    {"ssl_failures_total", "ssl/failed", "", METRIC_COUNTER, "TLS handshakes that failed."},
    {0},
};

static const struct metric traffic[] = {
    {"requests_total", "requests/total", "", METRIC_COUNTER, "Requests from clients."},
    {"requests_processing", "requests/processing", "", METRIC_GAUGE, "Requests in progress."},
    {"requests_discarded_total", "requests/discarded", "", METRIC_COUNTER, "Requests that ended with no response."},
    {"connections_total", "connections/total", "", METRIC_COUNTER, "Sessions begun."},
    {"connections_processing", "connections/processing", "", METRIC_GAUGE, "Sessions in progress."},
    {"connections_discarded_total", "connections/discarded", "", METRIC_COUNTER, "Sessions that ended with no status."},
    {"sessions_total", "sessions/*", "status", METRIC_COUNTER, "Sessions ended."},
    {"responses_total", "responses/*", "code", METRIC_COUNTER, "Responses."},
    {"received_bytes_total", "data/received", "", METRIC_COUNTER, "Bytes that weir received."},
    {"sent_bytes_total", "data/sent", "", METRIC_COUNTER, "Bytes that weir sent."},
    {"latency_seconds", "latency", "", METRIC_HISTOGRAM,
     "In a zone, to the end of the response; at a peer, to its start."},
    {0},
};

static const struct metric peers[] = {
    {"state", "state", "state", METRIC_STATE, "The peer's state."},
    {"weight", "weight", "", METRIC_GAUGE, "The peer's weight."},
    {"backup", "backup", "", METRIC_GAUGE, "1 for a backup."},
    {"max_conns", "max_conns", "", METRIC_GAUGE, "The peer's max_conns."},
    {"active", "selected/current", "", METRIC_GAUGE, "Requests or sessions that the peer has now."},
    {"selected_total", "selected/total", "", METRIC_COUNTER, "Times that the peer was chosen."},
    {"fails_total", "health/fails", "", METRIC_COUNTER, "Tries that failed."},
    {"unavailable_total", "health/unavailable", "", METRIC_COUNTER, "Outages."},
    {"downtime_seconds_total", "health/downtime", "", METRIC_SECONDS, "Time in outages."},
    {"probes_total", "health/probes/count", "", METRIC_COUNTER, "Probes made."},
    {"probe_fails_total", "health/probes/fails", "", METRIC_COUNTER, "Probes that failed."},
    {0},
};

static const struct metric caches[] = {
    {"size_bytes", "size", "", METRIC_GAUGE, "Bytes on disk."},
    {"max_size_bytes", "max_size", "", METRIC_GAUGE, "The cache's max_size."},
    {"memory_bytes", "memory", "", METRIC_GAUGE, "Bytes in memory."},
    {"entries", "entries", "", METRIC_GAUGE, "Keys in the index."},
    {"cold", "cold", "", METRIC_GAUGE, "1 while the directory is being read."},
    {"responses_total", "*/responses", "status", METRIC_COUNTER, "Responses, by cache status."},
    {"bytes_total", "*/bytes", "status", METRIC_COUNTER, "Body bytes, by cache status."},
    {"written_responses_total", "*/responses_written", "status", METRIC_COUNTER, "Responses stored."},
    {"written_bytes_total", "*/bytes_written", "status", METRIC_COUNTER, "Bytes stored."},
    {0},
};

const struct metric_family metric_families[] = {
    {"", "", "", whole},
    {"", "", "", handshakes},
    {"http_server_zone_", "http/server_zones/*", "zone", traffic},
    {"http_server_zone_", "http/server_zones/*", "zone", handshakes},
    {"http_location_zone_", "http/location_zones/*", "zone", traffic},
    {"http_cache_", "http/caches/*", "zone", caches},
    {"http_upstream_peer_", "http/upstreams/*/peers/*", "upstream peer", peers},
    {"http_upstream_peer_", "http/upstreams/*/peers/*", "upstream peer", traffic},
    {"stream_server_zone_", "stream/server_zones/*", "zone", traffic},
    {"stream_server_zone_", "stream/server_zones/*", "zone", handshakes},
    {"stream_upstream_peer_", "stream/upstreams/*/peers/*", "upstream peer", peers},
    {"stream_upstream_peer_", "stream/upstreams/*/peers/*", "upstream peer", traffic},
    {0},
};
