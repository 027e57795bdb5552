/* Reads and writes HTTP/3's integers and frame heads. */
#include "http/h3/frame.h"

enum { SIZE_SHIFT = 6, FIRST_BITS = 0x3f, LAST_HTTP2_FRAME = 0x9 };

bool h3_frame_is_known(uint64_t type)
{
    return type <= LAST_HTTP2_FRAME || type == H3_MAX_PUSH_ID || type == H3_PRIORITY_UPDATE ||
           type == H3_PUSH_PRIORITY_UPDATE;
}

bool h3_read_number(struct h3_number *number, struct str *data)
{
    while (data->len) {
        uint8_t byte = (uint8_t)data->ptr[0];
        *data = str_drop(*data, 1);
        if (number->missing)
            *number = (struct h3_number){number->value << 8 | byte, number->missing - 1};
        else
            *number = (struct h3_number){byte & FIRST_BITS, (1 << (byte >> SIZE_SHIFT)) - 1};
        if (!number->missing)
            return true;
    }
    return false;
}

bool h3_read_frame_head(struct h3_reader *reader, struct str *data)
{
    if (!reader->has_type && h3_read_number(&reader->number, data)) {
        reader->type = reader->number.value;
        reader->has_type = true;
    }
    if (!reader->has_type || !h3_read_number(&reader->number, data))
        return false;
    reader->left = reader->number.value;
    reader->has_type = false;
    reader->in_payload = true;
    return true;
}

void text_h3_number(struct text *text, uint64_t number)
{
    unsigned order = number < 1 << 6 ? 0 : number < 1 << 14 ? 1 : number < 1 << 30 ? 2 : 3;
    unsigned bits = 8U << order;
    number |= (uint64_t)order << (bits - 2);
    while (bits) {
        bits -= 8;
        text_char(text, (char)(number >> bits));
    }
}
