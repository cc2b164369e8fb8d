/* Writes the fields of an HTTP/2 request as the head that HTTP/1.1 would have had, so that one
 * reader and one kind of key serve both protocols. A part of _lane.c.
 *
 * It declines whatever RFC 9113 §8 calls malformed and `read_head` would not notice.
 */
#pragma once
#include "_head.h"

enum { MOST_PAIRS = 256 }; /* each cookie may be one */

typedef struct { Text name, value; } Pair;
typedef struct { Py_ssize_t size; char text[LONGEST_HEAD]; } HeadText;

#define WORD(word) ((Text){word, sizeof(word) - 1})

static int equals(Text one, Text other)
{
    return one.size == other.size && !memcmp(one.at, other.at, (size_t)one.size);
}

static int put(HeadText *head, Text more)
{
    if (more.size > LONGEST_HEAD - head->size) return 0;
    memcpy(head->text + head->size, more.at, (size_t)more.size);
    head->size += more.size;
    return 1;
}

/* Whether it would be read back from a line as it is. */
static int is_bare(Text value)
{
    return !value.size || !(is_blank(value.at[0]) || is_blank(value.at[value.size - 1])
                            || memchr(value.at, '\r', (size_t)value.size));
}

static int is_allowed(Pair field)
{
    for (const char *at = field.name.at; at < field.name.at + field.name.size; at++)
        if (!*at || token_in_lower_case[(uint8_t)*at] != *at) return 0;
    if (equals(field.name, WORD("host")) && !field.value.size) return 0;
    if (equals(field.name, WORD("te"))) return equals(field.value, WORD("trailers"));
    return is_bare(field.value) && !equals(field.name, WORD("connection"))
        && !equals(field.name, WORD("keep-alive")) && !equals(field.name, WORD("proxy-connection"));
}

static int write_head(const Pair *fields, Py_ssize_t count, HeadText *head)
{
    enum { METHOD, PATH, AUTHORITY, SCHEME, PSEUDO };
    const Text names[PSEUDO] = {WORD(":method"), WORD(":path"), WORD(":authority"), WORD(":scheme")};
    Text pseudo[PSEUDO] = {{0}};
    const Pair *field = fields;
    if (count > MOST_PAIRS) return 0;
    for (; field < fields + count && field->name.size && field->name.at[0] == ':'; field++) {
        int which = 0;
        while (which < PSEUDO && !equals(field->name, names[which])) which++;
        if (which == PSEUDO || pseudo[which].size || !field->value.size || !is_bare(field->value)) return 0;
        pseudo[which] = field->value;
    }
    if (!pseudo[PATH].size) return 0;
    if (!equals(pseudo[METHOD], WORD("GET")) && !equals(pseudo[METHOD], WORD("HEAD"))) return 0;
    if (!equals(pseudo[SCHEME], WORD("https")) && !equals(pseudo[SCHEME], WORD("http"))) return 0;
    head->size = 0;
    if (!(put(head, pseudo[METHOD]) && put(head, WORD(" ")) && put(head, pseudo[PATH]) && put(head, WORD(" HTTP/1.1"))))
        return 0;
    /* A proxy may send Host in its place. With both, `read_head` finds two hosts. */
    if (pseudo[AUTHORITY].size && !(put(head, WORD("\r\nhost:")) && put(head, pseudo[AUTHORITY]))) return 0;
    for (; field < fields + count; field++) {
        int joins = equals(field->name, WORD("cookie")) && equals(field[-1].name, field->name); /* §8.2.3 */
        if (!is_allowed(*field) || (joins && !(field->value.size && field[-1].value.size))) return 0;
        if (!(joins ? put(head, WORD("; ")) : put(head, WORD("\r\n")) && put(head, field->name) && put(head, WORD(":")))
            || !put(head, field->value)) return 0;
    }
    return put(head, WORD("\r\n\r\n"));
}
