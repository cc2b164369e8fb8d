/* Makes the key under which the reply to a head is filed. A part of _lane.c.
 *
 * A reply is found in two steps. The peer's kind, the request line and the host find the `rules`,
 * which say what each header and cookie name means there. The headers that matter are then added to
 * the key. A name that the rules lack is never assumed harmless.
 *
 * The request line is tried twice: without the values of the table's `blanked` parameters, and as it
 * is. The key shows which values it lacks, and Python files a reply under it only if none matters.
 */
#pragma once
#include "_head.h"

enum { LONGEST_KEY = 8192, MOST_PARAMETERS = 64 };
enum { MOST_COOKIES = 180 }; /* with one more for each field, still below limits.EXAMINED_NAMES */
enum meaning { HARMLESS, SELECTS, PRESENT, COOKIES, VIA, CLIENT, UNKNOWN };

typedef struct { Py_ssize_t size; char text[LONGEST_KEY]; } Key;

/* Adds a line: a mark, and one or two texts. False if the key would be too long. */
static int add_line(Key *key, char mark, Text first, const Text *second)
{
    Py_ssize_t more = second ? second->size + 1 : 0;
    if (key->size + first.size + more + 2 > LONGEST_KEY) return 0;
    char *at = key->text + key->size;
    *at++ = mark;
    memcpy(at, first.at, (size_t)first.size);
    at += first.size;
    if (second) {
        *at++ = '\r';
        memcpy(at, second->at, (size_t)second->size);
        at += second->size;
    }
    *at++ = '\n';
    key->size = at - key->text;
    return 1;
}

/* A key's first line, with a zero byte for the value of each parameter that is in `names`. False if
 * there is none. A semicolon may begin another parameter, so a value that has one stays. */
static int start_blanked(Key *key, char kind, const Head *head, PyObject *names)
{
    const char *end = head->target.at + head->target.size, *copied = head->line.at;
    const char *at = memchr(head->target.at, '?', (size_t)head->target.size);
    if (!at || !PySet_GET_SIZE(names)) return 0;
    char line[LONGEST_HEAD + MOST_PARAMETERS], *into = line;
    for (int count = 0; at < end && count < MOST_PARAMETERS; count++) {
        const char *start = at + 1, *stop = memchr(start, '&', (size_t)(end - start));
        at = stop ? stop : end;
        const char *equals = memchr(start, '=', (size_t)(at - start));
        if (!equals || memchr(equals, ';', (size_t)(at - equals))) continue;
        PyObject *name = PyBytes_FromStringAndSize(start, equals - start);
        int is_blanked = name ? PySet_Contains(names, name) : -1;
        Py_XDECREF(name);
        if (is_blanked < 0) PyErr_Clear();
        if (is_blanked <= 0) continue;
        memcpy(into, copied, (size_t)(equals + 1 - copied));
        into += equals + 1 - copied;
        *into++ = 0;
        copied = at;
    }
    if (into == line) return 0;
    Py_ssize_t rest = head->line.at + head->line.size - copied;
    memcpy(into, copied, (size_t)rest);
    key->size = 0;
    return add_line(key, kind, (Text){line, into + rest - line}, &head->host);
}

static int start_exact(Key *key, char kind, const Head *head)
{
    key->size = 0;
    return add_line(key, kind, head->line, &head->host);
}

/* A borrowed reference, or NULL. Running out of memory here only declines the request. */
static PyObject *find(PyObject *dict, const char *text, Py_ssize_t size)
{
    PyObject *key = PyBytes_FromStringAndSize(text, size);
    PyObject *found = key ? PyDict_GetItemWithError(dict, key) : NULL;
    Py_XDECREF(key);
    if (!found) PyErr_Clear();
    return found;
}

/* A name's meaning in one dict never changes, so the lookups of the usual names can be saved. */
static struct { PyObject *dict; Py_ssize_t size; enum meaning meaning; char name[LONGEST_NAME]; } known[256];

static enum meaning meaning_of(PyObject *dict, Text name)
{
    size_t hash = (size_t)dict >> 6;
    for (Py_ssize_t n = Py_MAX(0, name.size - 8); n < name.size; n++) hash = 31 * hash + (uint8_t)name.at[n];
    size_t slot = hash % Py_ARRAY_LENGTH(known);
    if (known[slot].dict == dict && known[slot].size == name.size
        && !memcmp(known[slot].name, name.at, (size_t)name.size)) return known[slot].meaning;
    PyObject *found = find(dict, name.at, name.size);
    long meaning = found && PyLong_CheckExact(found) ? PyLong_AsLong(found) : UNKNOWN;
    if (meaning < HARMLESS || meaning >= UNKNOWN) return UNKNOWN;
    if (name.size <= LONGEST_NAME) { /* holding the dict keeps its address from being used again */
        Py_XSETREF(known[slot].dict, Py_NewRef(dict));
        known[slot].size = name.size;
        known[slot].meaning = (enum meaning)meaning;
        memcpy(known[slot].name, name.at, (size_t)name.size);
    }
    return (enum meaning)meaning;
}

static int add_cookies(Key *key, PyObject *meanings, Text header, int *count)
{
    int seen = 0;
    for (const char *at = header.at, *end = at + header.size; at < end;) {
        if (++*count > MOST_COOKIES) return 0;
        const char *stop = memchr(at, ';', (size_t)(end - at));
        Text pair = trimmed(at, stop ? stop : end);
        at = stop ? stop + 1 : end;
        if (!pair.size) continue;
        const char *equals = memchr(pair.at, '=', (size_t)pair.size);
        Text name = equals ? trimmed(pair.at, equals) : pair;
        enum meaning meaning = meaning_of(meanings, name);
        if (meaning == SELECTS ? !add_line(key, ';', pair, NULL)
            : meaning == PRESENT ? !add_line(key, '=', name, NULL) : meaning != HARMLESS) return 0;
        seen = 1;
    }
    return seen;
}

static int contains(Text text, PyObject *part)
{
    size_t size = (size_t)PyBytes_GET_SIZE(part), length = (size_t)text.size;
    const char *bytes = PyBytes_AS_STRING(part); /* memmem is slow to start, and seldom needed */
    return size && memchr(text.at, bytes[size - 1], length) && memmem(text.at, length, bytes, size);
}

/* Completes a key by the rules: a dict for headers and one for cookies. False to decline. */
static int add_headers(Key *key, const Head *head, PyObject *rules, PyObject *via, PyObject *suspect, Text *client)
{
    if (!PyTuple_CheckExact(rules) || PyTuple_GET_SIZE(rules) != 2) return 0;
    PyObject *headers = PyTuple_GET_ITEM(rules, 0), *cookies = PyTuple_GET_ITEM(rules, 1);
    if (!PyDict_CheckExact(headers) || !PyDict_CheckExact(cookies)) return 0;
    int cookie_count = 0;
    for (const Field *field = head->fields; field < head->fields + head->count; field++) {
        Text name = {field->name, field->name_size};
        int goes_on = 0;
        switch (meaning_of(headers, name)) {
        case HARMLESS: goes_on = !contains(field->value, suspect); break;
        case SELECTS: goes_on = add_line(key, ':', name, &field->value); break;
        case PRESENT: goes_on = add_line(key, '+', name, NULL); break;
        case COOKIES: goes_on = add_cookies(key, cookies, field->value, &cookie_count); break;
        case VIA: goes_on = !contains(field->value, via) && !contains(field->value, suspect); break;
        case CLIENT:
            goes_on = !client->at && add_line(key, '+', name, NULL);
            *client = field->value;
            break;
        case UNKNOWN: break;
        }
        if (!goes_on) return 0;
    }
    return 1;
}
