/* http2_autotune: queues no more than TCP can send, so that priorities still count, and sizes the connection's
 * window by TCP's. */
#include "http/h2/server.h"

#include <errno.h>
#include <netinet/tcp.h>

void h2_autotune_start(struct h2_server *server)
{
    const int unsent = H2_FRAME_SIZE;
    if (setsockopt(server->session.conn->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent, sizeof(unsent)))
        client_log(server->client, LEVEL_WARN, errno, NULL, "setsockopt(TCP_NOTSENT_LOWAT) failed");
}

void h2_autotune(struct h2_server *server)
{
    struct h2_session *session = &server->session;
    struct tcp_info info = {0};
    socklen_t size = sizeof(info);
    if (getsockopt(session->conn->fd, IPPROTO_TCP, TCP_INFO, &info, &size))
        return;

    size_t segments = info.tcpi_snd_cwnd > info.tcpi_unacked ? info.tcpi_snd_cwnd - info.tcpi_unacked : 0;
    session->output_limit = MIN(MAX((segments + 2) * info.tcpi_snd_mss, 1), H2_OUTPUT_LIMIT);

    size_t window = MIN((size_t)info.tcpi_rcv_space * 2, server->connection_window);
    if (window > (size_t)nghttp2_session_get_effective_local_window_size(session->lib)) {
        nghttp2_session_set_local_window_size(session->lib, NGHTTP2_FLAG_NONE, 0, (int32_t)window);
        h2_session_wake(session);
    }
}
