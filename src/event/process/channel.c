/* Sends and receives the fixed-size messages between the master and a worker. */
#include "event/process/channel.h"

#include <errno.h>
#include <poll.h>

bool channel_send(int channel, enum note_kind kind, uint64_t generation, struct str text)
{
    struct note note = {.kind = kind, .generation = generation};
    struct text copy = TEXT_ON(note.text, NULL);
    text_add(&copy, text);
    for (size_t sent = 0; sent < sizeof(note);) {
        ssize_t count = send(channel, (const char *)&note + sent, sizeof(note) - sent, MSG_NOSIGNAL);
        if (count < 0 && errno != EINTR)
            return false;
        sent += (size_t)MAX(count, 0);
    }
    return true;
}

bool channel_receive(int channel, struct note *note)
{
    for (size_t received = 0; received < sizeof(*note);) {
        ssize_t count = recv(channel, (char *)note + received, sizeof(*note) - received, 0);
        if (count == 0 || (count < 0 && errno != EINTR))
            return false;
        received += (size_t)MAX(count, 0);
    }
    note->text[sizeof(note->text) - 1] = '\0';
    return true;
}

bool channel_has_room(int channel)
{
    return poll(&(struct pollfd){channel, POLLOUT}, 1, 0) == 1;
}
