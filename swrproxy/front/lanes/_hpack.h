/* Decodes a head's fields with libnghttp2, and writes them down again in the one form of HPACK that
 * needs no table (RFC 7541 §6.2.2). A part of _lane.c.
 *
 * The library is the copy that Python's HTTP/2 has loaded, so nothing is needed to build this.
 */
#pragma once
#include "_fields.h"

#include <dlfcn.h>

enum {
    LONGEST_FIELDS = 131072, /* limits.HTTP2_HEAD */
    FIELD_OVERHEAD = 32,     /* what each counts for beside its text; more than its lengths take */
    /* The most that the library reads. It is also limits.REQUEST_HEAD, so a request with a text
     * that is cut to this length is still refused as too large. */
    LONGEST_TEXT = 65536,
};
enum code { FINE, PROTOCOL_ERROR = 1, FRAME_SIZE_ERROR = 6, COMPRESSION_ERROR = 9, ENHANCE_YOUR_CALM = 11 };

typedef struct { const char *name, *value; size_t name_size, value_size; uint8_t flags; } Decoded; /* nghttp2_nv */
enum { INFLATE_FINAL = 1, INFLATE_EMIT = 2 };

static struct {
    int (*create)(void **);
    void (*destroy)(void *);
    ptrdiff_t (*inflate)(void *, Decoded *, int *, const char *, size_t, int);
    int (*end_head)(void *);
} hpack;

static int load_hpack(const char *file)
{
    void *library = dlopen(file, RTLD_LAZY | RTLD_NOLOAD);
    return library && (hpack.destroy = dlsym(library, "nghttp2_hd_inflate_del"))
        && (hpack.inflate = dlsym(library, "nghttp2_hd_inflate_hd3"))
        && (hpack.end_head = dlsym(library, "nghttp2_hd_inflate_end_headers"))
        && (hpack.create = dlsym(library, "nghttp2_hd_inflate_new"));
}

typedef struct {
    Py_ssize_t size, counted, count;
    Pair pairs[MOST_PAIRS]; /* the first ones, within `block` */
    char block[LONGEST_FIELDS];
} Fields;

static Text add_text(Fields *fields, const char *text, size_t size)
{
    char *at = fields->block + fields->size;
    size = Py_MIN(size, LONGEST_TEXT);
    *at++ = (char)Py_MIN(size, 127);
    if (size >= 127) { /* §5.1 */
        size_t rest = size - 127;
        for (; rest > 127; rest >>= 7) *at++ = (char)(rest | 128);
        *at++ = (char)rest;
    }
    memcpy(at, text, size);
    fields->size = at + size - fields->block;
    return (Text){at, (Py_ssize_t)size};
}

/* Adds what one frame holds of a head. */
static enum code decode(void *inflater, Text part, int is_last, Fields *fields)
{
    for (;;) {
        Decoded field;
        int flags = 0;
        ptrdiff_t used = hpack.inflate(inflater, &field, &flags, part.at, (size_t)part.size, is_last);
        if (used < 0) return COMPRESSION_ERROR;
        part.at += used, part.size -= used;
        if (flags & INFLATE_EMIT) {
            fields->counted += (Py_ssize_t)(field.name_size + field.value_size) + FIELD_OVERHEAD;
            if (fields->counted > LONGEST_FIELDS) return ENHANCE_YOUR_CALM;
            fields->block[fields->size++] = 0;
            Text name = add_text(fields, field.name, field.name_size);
            Text value = add_text(fields, field.value, field.value_size);
            if (fields->count < MOST_PAIRS) fields->pairs[fields->count] = (Pair){name, value};
            fields->count++;
        }
        if (flags & INFLATE_FINAL) return hpack.end_head(inflater) ? COMPRESSION_ERROR : FINE;
        if (!(flags & INFLATE_EMIT) && !part.size) return is_last ? COMPRESSION_ERROR : FINE;
    }
}
