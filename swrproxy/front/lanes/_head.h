/* Reads a request's head, more strictly than front/http1/head.py. A part of _lane.c. */
#pragma once
#include <Python.h>

#include <stdint.h>
#include <string.h>

enum {
    LONGEST_HEAD = 16384, /* within the limits of front/http1/head.py, for the line as for the whole */
    MOST_FIELDS = 64,
    LONGEST_NAME = 64,
};

typedef struct { const char *at; Py_ssize_t size; } Text;
typedef struct { char name[LONGEST_NAME]; Py_ssize_t name_size; Text value; } Field;
typedef struct { Text line, target, host; int count; Field fields[MOST_FIELDS]; } Head;

static char token_in_lower_case[256]; /* zero for a byte that a name cannot hold */
static char in_value[256];

static void fill_byte_tables(void)
{
    for (int byte = 1; byte < 256; byte++) {
        in_value[byte] = byte == '\t' || (byte >= ' ' && byte != 127);
        if (byte < 128 && (Py_ISALNUM(byte) || strchr("!#$%&'*+-.^_`|~", byte)))
            token_in_lower_case[byte] = (char)Py_TOLOWER(byte);
    }
}

#define IS(field, word) \
    ((field)->name_size == sizeof(word) - 1 && !memcmp((field)->name, word, sizeof(word) - 1))

static int is_blank(char byte) { return byte == ' ' || byte == '\t'; }

static Text trimmed(const char *at, const char *end)
{
    while (at < end && is_blank(*at)) at++;
    while (at < end && is_blank(end[-1])) end--;
    return (Text){at, end - at};
}

/* True only for one whole GET or HEAD in HTTP/1.x, with one host and no body. Every scan stops at
 * a carriage return, and the data is known to end in two line ends, so none can pass its end. */
static int read_head(const char *data, Py_ssize_t size, Head *head)
{
    if (size < 18 || size > LONGEST_HEAD || memcmp(data + size - 4, "\r\n\r\n", 4)) return 0;
    const char *at = data, *end = data + size - 2;
    if (!memcmp(at, "GET /", 5)) at += 5;
    else if (!memcmp(at, "HEAD /", 6)) at += 6;
    else return 0;
    const char *target = at - 1;
    while (in_value[(uint8_t)*at] && !is_blank(*at) && *at != '#') at++;
    if (end - at < 11 || (memcmp(at, " HTTP/1.1\r\n", 11) && memcmp(at, " HTTP/1.0\r\n", 11))) return 0;
    head->line = (Text){data, at + 9 - data};
    head->target = (Text){target, at - target};
    head->host = (Text){NULL, 0};
    head->count = 0;
    for (at += 11; at < end; at += 2) {
        if (head->count == MOST_FIELDS) return 0;
        Field *field = &head->fields[head->count++];
        Py_ssize_t length = 0;
        for (char lower; (lower = token_in_lower_case[(uint8_t)*at]); at++) {
            if (length == LONGEST_NAME) return 0;
            field->name[length++] = lower;
        }
        if (!length || *at++ != ':') return 0;
        const char *value = at;
        while (in_value[(uint8_t)*at]) at++;
        if (at[0] != '\r' || at[1] != '\n') return 0;
        field->name_size = length;
        field->value = trimmed(value, at);
        if (IS(field, "host")) {
            if (head->host.at || memchr(field->value.at, ',', (size_t)field->value.size)) return 0;
            head->host = field->value;
        } else if (IS(field, "content-length") || IS(field, "transfer-encoding") || IS(field, "upgrade")) {
            return 0;
        }
    }
    return head->host.at != NULL;
}
