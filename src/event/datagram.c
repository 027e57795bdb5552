/* Reads and writes datagrams in batches, with their local addresses and segment sizes. */
#include "event/datagram.h"

#include "os/memory.h"

#include <netinet/udp.h>

/* Only the pages that datagrams fill take memory. The odd size keeps the slots' starts in different cache sets. */
#define SLOT_SIZE ((size_t)DATAGRAM_MAX_SIZE + 1 + (size_t)27 * CACHE_LINE)

struct control {
    _Alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(int))];
};

struct inbox {
    struct mmsghdr messages[DATAGRAM_BATCH];
    struct iovec vectors[DATAGRAM_BATCH];
    struct control controls[DATAGRAM_BATCH];
    struct datagram datagrams[DATAGRAM_BATCH];
    char slots[DATAGRAM_BATCH][SLOT_SIZE];
};

static _Thread_local struct inbox *inbox;

static void prepare_slot(size_t i)
{
    struct addr *remote = &inbox->datagrams[i].remote;
    *remote = (struct addr){0};
    inbox->vectors[i] = (struct iovec){inbox->slots[i], DATAGRAM_MAX_SIZE};
    inbox->messages[i].msg_hdr = (struct msghdr){.msg_name = &remote->any,
                                                 .msg_namelen = sizeof(remote->local),
                                                 .msg_iov = &inbox->vectors[i],
                                                 .msg_iovlen = 1,
                                                 .msg_control = &inbox->controls[i],
                                                 .msg_controllen = sizeof(struct control)};
}

static void read_control(struct datagram *datagram, const struct cmsghdr *control)
{
    sa_family_t family = datagram->local.any.sa_family;
    if (family == AF_INET && control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
        struct in_pktinfo info;
        memcpy(&info, CMSG_DATA(control), sizeof(info));
        datagram->local.v4.sin_addr = info.ipi_spec_dst;
    } else if (family == AF_INET6 && control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_PKTINFO) {
        struct in6_pktinfo info;
        memcpy(&info, CMSG_DATA(control), sizeof(info));
        datagram->local.v6.sin6_addr = info.ipi6_addr;
    } else if (control->cmsg_level == IPPROTO_UDP && control->cmsg_type == UDP_GRO) {
        int segment;
        memcpy(&segment, CMSG_DATA(control), sizeof(segment));
        datagram->segment = (size_t)segment;
    }
}

size_t datagrams_receive(int fd, const struct addr *bound, datagram_handler *handler, void *owner)
{
    if (!inbox) {
        inbox = memory_raw(sizeof(*inbox));
        for (size_t i = 0; i < DATAGRAM_BATCH; i++)
            prepare_slot(i);
    }
    int count = recvmmsg(fd, inbox->messages, DATAGRAM_BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count; i++) {
        struct msghdr *message = &inbox->messages[i].msg_hdr;
        struct datagram *datagram = &inbox->datagrams[i];
        datagram->remote.len = message->msg_namelen;
        datagram->local = *bound;
        datagram->bytes = str_of(inbox->slots[i], inbox->messages[i].msg_len);
        datagram->segment = 0;
        for (struct cmsghdr *control = CMSG_FIRSTHDR(message); control; control = CMSG_NXTHDR(message, control))
            read_control(datagram, control);
        handler(owner, datagram);
        prepare_slot((size_t)i);
    }
    return (size_t)MAX(count, 0);
}

static void add_control(struct msghdr *message, int level, int type, const void *data, size_t len)
{
    char *place = (char *)message->msg_control + message->msg_controllen;
    memset(place, 0, CMSG_SPACE(len));
    memcpy(place, &(struct cmsghdr){.cmsg_len = CMSG_LEN(len), .cmsg_level = level, .cmsg_type = type},
           sizeof(struct cmsghdr));
    memcpy(place + CMSG_LEN(0), data, len);
    message->msg_controllen += CMSG_SPACE(len);
}

static void add_controls(struct msghdr *message, const struct datagram *datagram)
{
    const struct addr *local = &datagram->local;
    sa_family_t family = local->len && !addr_is_wildcard(local) ? local->any.sa_family : AF_UNSPEC;
    if (family == AF_INET)
        add_control(message, IPPROTO_IP, IP_PKTINFO, &(struct in_pktinfo){.ipi_spec_dst = local->v4.sin_addr},
                    sizeof(struct in_pktinfo));
    else if (family == AF_INET6)
        add_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &(struct in6_pktinfo){.ipi6_addr = local->v6.sin6_addr},
                    sizeof(struct in6_pktinfo));
    if (datagram->segment && datagram->bytes.len > datagram->segment)
        add_control(message, IPPROTO_UDP, UDP_SEGMENT, &(uint16_t){(uint16_t)datagram->segment}, sizeof(uint16_t));
}

size_t datagrams_send(int fd, const struct datagram *list, size_t count)
{
    struct mmsghdr messages[DATAGRAM_BATCH];
    struct iovec vectors[DATAGRAM_BATCH];
    struct control controls[DATAGRAM_BATCH];
    count = MIN(count, DATAGRAM_BATCH);
    for (size_t i = 0; i < count; i++) {
        vectors[i] = (struct iovec){(char *)list[i].bytes.ptr, list[i].bytes.len};
        messages[i].msg_hdr = (struct msghdr){.msg_name = (struct sockaddr *)&list[i].remote.any,
                                              .msg_namelen = list[i].remote.len,
                                              .msg_iov = &vectors[i],
                                              .msg_iovlen = 1,
                                              .msg_control = &controls[i]};
        add_controls(&messages[i].msg_hdr, &list[i]);
    }
    int sent = sendmmsg(fd, messages, (unsigned)count, MSG_DONTWAIT | MSG_NOSIGNAL);
    return (size_t)MAX(sent, 0);
}

void datagrams_thread_end(void)
{
    free(inbox);
    inbox = NULL;
}
