/* The gate of an HTTP/2 connection. A part of _lane.c, which includes it after _gate.h.
 *
 * It takes the requests that it can answer out of what the client sends, and passes the rest on to
 * Python, whose library never learns of those streams. What must stay true for that to work:
 *
 * - Only the gate follows the client's HPACK table. It passes each head on in a form that needs none,
 *   and its own replies neither use nor change the table of the other direction.
 * - What it sends of bodies is a `debt` against the library's idea of the connection's window. The
 *   client's window updates pay that first, and Python leaves it out of the room that it counts on.
 * - Updates and resets for streams that the library would take for unopened are dropped.
 * - A reply is sent whole or not at all, so a stream of the gate's is never open.
 */
#pragma once
#include "_hpack.h"

enum { PREFACE = 24, FRAME_HEADER = 9, LARGEST_FRAME = 16384, MOST_CONTINUATIONS = 8 };
enum { DATA = 0, HEADERS = 1, RST_STREAM = 3, WINDOW_UPDATE = 8, CONTINUATION = 9 };
enum { END_STREAM = 1, END_HEADERS = 4, PADDED = 8, PRIORITY = 32 };
enum {
    MOST_ANSWERED = 262144,             /* bytes for one read; Python has the requests after that */
    MOST_PASSED = 100 * LONGEST_FIELDS, /* as many of the largest heads as there may be streams */
};

typedef struct {
    Gate gate;
    void *inflater;
    PyObject *held;     /* a bytearray with an unfinished head or small frame; or NULL */
    Py_ssize_t to_pass; /* what is still to come of a frame that is none of its business */
    Py_ssize_t window, stream_window, debt, answers, answered_bytes;
    uint32_t last_stream, last_passed;
    int error;
} Http2Gate;

/* What comes of one read. */
typedef struct {
    PyObject *passed; /* a bytearray; or NULL if Python has nothing to learn */
    size_t size;
    char answers[MOST_ANSWERED];
} Sifted;

typedef struct { uint8_t type, flags; uint32_t stream; Text payload; } Frame;

static uint32_t number_at(const char *data) /* of 31 bits */
{
    const uint8_t *at = (const uint8_t *)data;
    return (uint32_t)(at[0] & 127) << 24 | (uint32_t)at[1] << 16 | (uint32_t)at[2] << 8 | at[3];
}

static void put_number(char *at, uint32_t number)
{
    for (int n = 0; n < 4; n++) at[n] = (char)(number >> (24 - 8 * n));
}

/* Its payload may not have come yet. */
static Frame frame_at(const char *data)
{
    const uint8_t *at = (const uint8_t *)data;
    return (Frame){at[3], at[4], number_at(data + 5), {data + FRAME_HEADER, at[0] << 16 | at[1] << 8 | at[2]}};
}

static char *put_frame_header(char *at, size_t size, int type, int flags, uint32_t stream)
{
    put_number(at, (uint32_t)size << 8 | (uint32_t)type);
    at[4] = (char)flags;
    put_number(at + 5, stream);
    return at + FRAME_HEADER;
}

/* These return -1 with an exception set, as those of Gate do. */
static int append(PyObject **array, const char *data, Py_ssize_t size)
{
    if (!*array) return (*array = PyByteArray_FromStringAndSize(data, size)) ? 0 : -1;
    Py_ssize_t before = PyByteArray_GET_SIZE(*array);
    if (PyByteArray_Resize(*array, before + size) < 0) return -1;
    memcpy(PyByteArray_AS_STRING(*array) + before, data, (size_t)size);
    return 0;
}

static int pass_frame(Sifted *sifted, Frame frame)
{
    char header[FRAME_HEADER];
    put_frame_header(header, (size_t)frame.payload.size, frame.type, frame.flags, frame.stream);
    if (append(&sifted->passed, header, FRAME_HEADER) < 0) return -1;
    return append(&sifted->passed, frame.payload.at, frame.payload.size);
}

static int pass_head(Sifted *sifted, Frame first, const Fields *fields)
{
    Frame frame = {HEADERS, first.flags & END_STREAM, first.stream, {fields->block, 0}};
    for (Py_ssize_t left = fields->size;; frame.type = CONTINUATION, frame.flags = 0) {
        frame.payload = (Text){frame.payload.at + frame.payload.size, Py_MIN(left, LARGEST_FRAME)};
        left -= frame.payload.size;
        if (!left) frame.flags |= END_HEADERS;
        if (pass_frame(sifted, frame) < 0) return -1;
        if (!left) return 0;
    }
}

/* False if the client has no room for all of it now. */
static int put_reply(Http2Gate *self, Sifted *sifted, uint32_t stream, const Hit *hit)
{
    static char name[] = "\0\14cache-status";
    const Ready *ready = hit->ready;
    Numbers numbers;
    work_out(&numbers, hit);
    char age_size = (char)numbers.age.iov_len;
    char status_size = (char)(numbers.ttl.iov_len + piece(ready->before_ttl).iov_len);
    struct iovec head[] = {
        piece(ready->before_age), {&age_size, 1}, numbers.age, {name, sizeof name - 1}, {&status_size, 1},
        piece(ready->before_ttl), numbers.ttl, piece(ready->after_ttl),
    };
    Py_ssize_t left = PyBytes_GET_SIZE(ready->body);
    size_t size = total(head, 8), framed = (size_t)(left + FRAME_HEADER * (2 + left / LARGEST_FRAME));
    if (left > self->stream_window || left > self->window - self->debt || size > LARGEST_FRAME
        || size + framed > MOST_ANSWERED - sifted->size) return 0;
    self->debt += left, self->answers++, self->answered_bytes += left;

    char *at = put_frame_header(sifted->answers + sifted->size, size, HEADERS, END_HEADERS | !left, stream);
    join(at, head, 8, 0);
    at += size;
    for (const char *body = PyBytes_AS_STRING(ready->body); left; body += size, at += size) {
        size = (size_t)Py_MIN(left, LARGEST_FRAME);
        left -= (Py_ssize_t)size;
        at = put_frame_header(at, size, DATA, left ? 0 : END_STREAM, stream);
        memcpy(at, body, size);
    }
    sifted->size = (size_t)(at - sifted->answers);
    return 1;
}

/* 1 if it has answered, 0 to decline. */
static int answer_stream(Http2Gate *self, Sifted *sifted, uint32_t stream, const Fields *fields)
{
    HeadText text;
    Head head;
    Hit hit;
    if (!write_head(fields->pairs, fields->count, &text) || !read_head(text.text, text.size, &head)) return 0;
    int result = find_hit(&self->gate, &head, &hit);
    if (result <= 0) return result;
    if ((result = put_reply(self, sifted, stream, &hit)) && record_hit(&self->gate, &head, &hit) < 0) result = -1;
    release(&hit);
    return result;
}

/* The functions that take something return how many bytes; 0 if more must come, or after `fail`. */
static Py_ssize_t fail(Http2Gate *self, enum code code)
{
    self->error = (int)code;
    return 0;
}

static Py_ssize_t size_of_head(Http2Gate *self, Text data)
{
    Py_ssize_t size = 0;
    for (int count = 0; data.size - size >= FRAME_HEADER; count++) {
        Frame frame = frame_at(data.at + size);
        if (frame.payload.size > LARGEST_FRAME) return fail(self, FRAME_SIZE_ERROR);
        if (count && (frame.type != CONTINUATION || frame.stream != frame_at(data.at).stream))
            return fail(self, PROTOCOL_ERROR);
        if (count > MOST_CONTINUATIONS) return fail(self, ENHANCE_YOUR_CALM);
        size += FRAME_HEADER + frame.payload.size;
        if (frame.flags & END_HEADERS) return size <= data.size ? size : 0;
    }
    return 0;
}

static enum code decode_frames(Http2Gate *self, Frame frame, Fields *fields)
{
    Text part = frame.payload;
    Py_ssize_t before = (frame.flags & PADDED ? 1 : 0) + (frame.flags & PRIORITY ? 5 : 0);
    if (before > part.size) return FRAME_SIZE_ERROR;
    Py_ssize_t padding = frame.flags & PADDED ? (uint8_t)part.at[0] : 0;
    if (before + padding > part.size) return PROTOCOL_ERROR;
    fields->size = fields->counted = fields->count = 0;
    for (part = (Text){part.at + before, part.size - before - padding};; part = frame.payload) {
        int is_last = (frame.flags & END_HEADERS) != 0;
        enum code code = decode(self->inflater, part, is_last, fields);
        if (code || is_last) return code;
        frame = frame_at(frame.payload.at + frame.payload.size);
    }
}

static int was_answered_since_the_last_passed(const Http2Gate *self, uint32_t stream)
{
    return stream % 2 && stream > self->last_passed && stream <= self->last_stream;
}

static Py_ssize_t take_head(Http2Gate *self, Sifted *sifted, Text data)
{
    Fields fields;
    Frame first = frame_at(data.at);
    Py_ssize_t size = size_of_head(self, data);
    if (!size) return 0;
    enum code code = decode_frames(self, first, &fields);
    if (code) return fail(self, code);
    if (was_answered_since_the_last_passed(self, first.stream)) return fail(self, PROTOCOL_ERROR);
    if (first.stream % 2 && first.stream > self->last_stream) {
        self->last_stream = first.stream;
        int answered = first.flags & END_STREAM ? answer_stream(self, sifted, first.stream, &fields) : 0;
        if (answered) return answered < 0 ? -1 : size;
        self->last_passed = first.stream;
    }
    if (pass_head(sifted, first, &fields) < 0) return -1;
    return PyByteArray_GET_SIZE(sifted->passed) > MOST_PASSED ? fail(self, ENHANCE_YOUR_CALM) : size;
}

/* A window update or a reset, whose payload is one number. */
static Py_ssize_t take_number(Http2Gate *self, Sifted *sifted, Frame frame)
{
    char rest[4];
    Py_ssize_t number = number_at(frame.payload.at), size = FRAME_HEADER + 4;
    if (was_answered_since_the_last_passed(self, frame.stream)) return size;
    if (frame.type == WINDOW_UPDATE && !frame.stream && number) {
        Py_ssize_t paid = Py_MIN(number, self->debt);
        self->debt -= paid;
        if (paid == number) return append(&sifted->passed, "", 0) < 0 ? -1 : size; /* streams may wait */
        put_number(rest, (uint32_t)(number - paid));
        frame.payload.at = rest;
    }
    return pass_frame(sifted, frame) < 0 ? -1 : size;
}

static Py_ssize_t take_some(Http2Gate *self, Sifted *sifted, Text data)
{
    if (!self->to_pass) {
        if (data.size < FRAME_HEADER) return 0;
        Frame frame = frame_at(data.at);
        if (frame.type == HEADERS) return take_head(self, sifted, data);
        if ((frame.type == WINDOW_UPDATE || frame.type == RST_STREAM) && frame.payload.size == 4)
            return data.size < FRAME_HEADER + 4 ? 0 : take_number(self, sifted, frame);
        self->to_pass = FRAME_HEADER + frame.payload.size;
    }
    Py_ssize_t size = Py_MIN(self->to_pass, data.size);
    self->to_pass -= size;
    return append(&sifted->passed, data.at, size) < 0 ? -1 : size;
}

static int sift(Http2Gate *self, Sifted *sifted, Text data)
{
    PyObject *held = self->held; /* Python may run, and must not be able to free it */
    Py_ssize_t taken = held ? append(&held, data.at, data.size) : 0;
    self->held = NULL;
    if (held) data = (Text){PyByteArray_AS_STRING(held), PyByteArray_GET_SIZE(held)};
    while (taken >= 0 && data.size && (taken = take_some(self, sifted, data)) > 0)
        data.at += taken, data.size -= taken;
    if (taken >= 0 && data.size && !self->error) {
        if (held && data.size == PyByteArray_GET_SIZE(held)) self->held = Py_NewRef(held);
        else taken = append(&self->held, data.at, data.size);
    }
    if (taken >= 0 && (held || data.size)) taken = append(&sifted->passed, "", 0); /* Python times it */
    Py_XDECREF(held);
    return taken < 0 ? -1 : 0;
}

static int send_answers(Gate *gate, const Sifted *sifted)
{
    gate->may_have_unsent = 1; /* streams write whenever they have something */
    int is_direct = may_write_directly(gate);
    if (is_direct < 0) return -1;
    ssize_t written = is_direct ? send(gate->descriptor, sifted->answers, sifted->size, SEND_FLAGS) : 0;
    size_t sent = written > 0 ? (size_t)written : 0;
    if (sent == sifted->size) return 0;
    PyObject *rest = PyBytes_FromStringAndSize(sifted->answers + sent, (Py_ssize_t)(sifted->size - sent));
    PyObject *done = rest ? PyObject_CallMethodOneArg(gate->transport, word_write, rest) : NULL;
    Py_XDECREF(rest);
    Py_XDECREF(done);
    return done ? 0 : -1;
}

static PyObject *Http2Gate_call(PyObject *object, PyObject *const *arguments, size_t count, PyObject *named)
{
    Http2Gate *self = (Http2Gate *)object;
    Gate *gate = &self->gate;
    if (PyVectorcall_NARGS(count) != 1 || named || !gate->transport || !PyBytes_CheckExact(arguments[0]))
        return PyErr_Format(PyExc_TypeError, "a gate takes the bytes that its connection received");
    if (!gate->is_open || self->error) Py_RETURN_NONE;
    Sifted sifted;
    sifted.passed = NULL, sifted.size = 0;
    PyObject *result = NULL;
    Text data = {PyBytes_AS_STRING(arguments[0]), PyBytes_GET_SIZE(arguments[0])};
    if (sift(self, &sifted, data) == 0 && (!sifted.size || send_answers(gate, &sifted) == 0))
        result = sifted.passed ? PyObject_CallMethodOneArg(gate->connection, word_declined, sifted.passed)
                               : Py_NewRef(Py_None);
    Py_XDECREF(sifted.passed);
    return result;
}

static PyObject *Http2Gate_new(PyTypeObject *type, PyObject *arguments, PyObject *named)
{
    if (!hpack.create) return PyErr_Format(PyExc_RuntimeError, "load_hpack has not succeeded");
    Http2Gate *self = (Http2Gate *)Gate_new(type, arguments, named);
    if (!self) return NULL;
    self->gate.call = Http2Gate_call, self->gate.is_open = 1;
    self->to_pass = PREFACE, self->window = self->stream_window = -1;
    if (!hpack.create(&self->inflater)) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void Http2Gate_dealloc(Http2Gate *self)
{
    if (self->inflater) hpack.destroy(self->inflater);
    Py_CLEAR(self->held);
    Gate_dealloc(&self->gate);
}

static PyObject *Http2Gate_close(Http2Gate *self, PyObject *Py_UNUSED(nothing))
{
    self->gate.is_open = 0;
    Py_CLEAR(self->held);
    Py_RETURN_NONE;
}

static PyObject *Http2Gate_held(Http2Gate *self, void *Py_UNUSED(nothing))
{
    return PyLong_FromSsize_t(self->held ? PyByteArray_GET_SIZE(self->held) : 0);
}

static PyMethodDef Http2Gate_methods[] = {{"close", (PyCFunction)Http2Gate_close, METH_NOARGS, NULL}, {0}};
static PyGetSetDef Http2Gate_properties[] = {{"held", (getter)Http2Gate_held, NULL, NULL, NULL}, {0}};
static PyMemberDef Http2Gate_members[] = {
    {"window", T_PYSSIZET, offsetof(Http2Gate, window), 0, NULL},
    {"stream_window", T_PYSSIZET, offsetof(Http2Gate, stream_window), 0, NULL},
    {"debt", T_PYSSIZET, offsetof(Http2Gate, debt), READONLY, NULL},
    {"answers", T_PYSSIZET, offsetof(Http2Gate, answers), 0, NULL},
    {"answered_bytes", T_PYSSIZET, offsetof(Http2Gate, answered_bytes), 0, NULL},
    {"error", T_INT, offsetof(Http2Gate, error), READONLY, NULL},
    {0},
};

static PyTypeObject Http2GateType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "swrproxy.front.lanes._lane.Http2Gate",
    .tp_base = &GateType, .tp_basicsize = sizeof(Http2Gate),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_HAVE_VECTORCALL,
    .tp_new = Http2Gate_new, .tp_dealloc = (destructor)Http2Gate_dealloc, .tp_call = PyVectorcall_Call,
    .tp_vectorcall_offset = offsetof(Gate, call), .tp_traverse = (traverseproc)Gate_traverse,
    .tp_clear = (inquiry)Gate_clear, .tp_methods = Http2Gate_methods, .tp_members = Http2Gate_members,
    .tp_getset = Http2Gate_properties,
};
