/* The compiled hit lane. It repeats replies that Python has decided on, and knows no caching rule.
 *
 * front/lanes/ready.py fills a Table. A Gate stands in for one connection's data_received: if the bytes
 * are exactly one strictly formed head, for which the table has a reply that still holds, it sends
 * that reply and counts it. Otherwise it calls Python with the same bytes, having changed nothing.
 * _frames.h has the gate for HTTP/2, which finds, counts and logs its replies in the same way.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

#include <errno.h>
#include <math.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <time.h>

#include "_keys.h"
#include "_records.h"

#ifndef MSG_NOSIGNAL
#define MSG_NOSIGNAL 0 /* Python ignores SIGPIPE in any case */
#endif
#ifndef MSG_MORE
#define MSG_MORE 0
#endif
#define SEND_FLAGS (MSG_NOSIGNAL | MSG_DONTWAIT)

enum {
    SMALL_REPLY = 4096,   /* the kernel takes one piece faster than six */
    LARGEST_COPY = 16384, /* a larger remainder goes to the transport without a copy of the body */
    BUCKETS = 65536,
};

/* ---- Ready: one reply, and the conditions on which it holds ---- */

typedef struct {
    PyObject_HEAD
    PyObject *before_age, *before_ttl, *after_ttl, *body; /* bytes */
    PyObject *buckets;                                    /* bytes: two for each purge selector */
    PyObject *log_parts; /* what stands around the time, the client and perhaps the target; or empty */
    PyObject *note;      /* Python's own */
    PyObject *client;    /* whom the headers that select it name, for the log; or NULL */
    double born, fresh_until, since, until;
    unsigned long long generation;
    int closes;      /* the connection ends after it */
    Py_ssize_t hits; /* since the last harvest */
} Ready;

static PyObject *Ready_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(named))
{
    Ready given = {0}, *self;
    if (!PyArg_ParseTuple(arguments, "(SSS)Sp(dd)(dd)SKO!O|S", &given.before_age, &given.before_ttl,
                          &given.after_ttl, &given.body, &given.closes, &given.born, &given.fresh_until,
                          &given.since, &given.until, &given.buckets, &given.generation,
                          &PyTuple_Type, &given.log_parts, &given.note, &given.client)) return NULL;
    PyObject *part;
    if (PyTuple_GET_SIZE(given.log_parts) && !PyArg_ParseTuple(given.log_parts, "SSS|S", &part, &part, &part, &part))
        return NULL;
    if (!(self = (Ready *)type->tp_alloc(type, 0))) return NULL;
    given.ob_base = self->ob_base;
    *self = given;
    PyObject *held[] = {self->before_age, self->before_ttl, self->after_ttl, self->body,
                        self->buckets, self->log_parts, self->note};
    for (size_t n = 0; n < Py_ARRAY_LENGTH(held); n++) Py_INCREF(held[n]);
    Py_XINCREF(self->client);
    return (PyObject *)self;
}

static void Ready_dealloc(Ready *self)
{
    PyObject *held[] = {self->before_age, self->before_ttl, self->after_ttl, self->body,
                        self->buckets, self->log_parts, self->note};
    for (size_t n = 0; n < Py_ARRAY_LENGTH(held); n++) Py_DECREF(held[n]);
    Py_XDECREF(self->client);
    Py_TYPE(self)->tp_free(self);
}

static PyMemberDef Ready_members[] = {{"note", T_OBJECT_EX, offsetof(Ready, note), READONLY, NULL}, {0}};

static PyTypeObject ReadyType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "swrproxy.front.lanes._lane.Ready",
    .tp_basicsize = sizeof(Ready), .tp_flags = Py_TPFLAGS_DEFAULT, .tp_new = Ready_new,
    .tp_dealloc = (destructor)Ready_dealloc, .tp_members = Ready_members,
};

/* ---- Table: what all of a worker's gates share ---- */

typedef struct {
    PyObject_HEAD
    PyObject *rules, *replies; /* dicts that Python fills */
    PyObject *blanked;         /* and a set */
    PyObject *suspect;         /* a header whose value holds these bytes is never harmless */
    PyObject *via, *clock, *client_of, *as_logged, *log, *flush_soon, *count_hits;
    PyObject *used; /* the replies that have hits */
    Py_ssize_t most_used;
    unsigned long long generation, all_purged_at, purged_at[BUCKETS];
    time_t second;
    char stamp[32];
} Table;

#define TABLE_HOLDS(X) X(self->rules); X(self->replies); X(self->via); X(self->suspect); X(self->clock); \
    X(self->blanked); X(self->as_logged); X(self->client_of); X(self->log); X(self->flush_soon); X(self->count_hits); X(self->used)

static PyObject *Table_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(named))
{
    PyObject *rules, *replies, *blanked, *via, *suspect, *clock, *client_of, *as_logged, *log, *flush_soon, *count_hits;
    Py_ssize_t most_used;
    if (!PyArg_ParseTuple(arguments, "O!O!O!SSOOOYOOn", &PyDict_Type, &rules, &PyDict_Type, &replies,
                          &PySet_Type, &blanked, &via, &suspect, &clock, &client_of, &as_logged, &log,
                          &flush_soon, &count_hits, &most_used)) return NULL;
    Table *self = (Table *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->rules = rules, self->replies = replies, self->via = via, self->suspect = suspect, self->clock = clock;
    self->client_of = client_of, self->log = log, self->flush_soon = flush_soon;
    self->count_hits = count_hits, self->most_used = most_used;
    self->blanked = blanked, self->as_logged = as_logged;
    TABLE_HOLDS(Py_XINCREF);
    self->second = -1;
    if (!(self->used = PyList_New(0))) Py_CLEAR(self);
    return (PyObject *)self;
}

/* It has no tp_clear: any cycle also runs through a dict or an instance, which can break it. */
static int Table_traverse(Table *self, visitproc visit, void *arg) { TABLE_HOLDS(Py_VISIT); return 0; }

static void Table_dealloc(Table *self)
{
    PyObject_GC_UnTrack(self);
    TABLE_HOLDS(Py_XDECREF);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Table_keys(Table *self, PyObject *arguments)
{
    const char *data;
    char kind;
    Py_ssize_t size;
    PyObject *rules;
    Head head;
    Key key;
    Text client = {NULL, 0};
    int blanks;
    if (!PyArg_ParseTuple(arguments, "y#cOp", &data, &size, &kind, &rules, &blanks)) return NULL;
    if (!read_head(data, size, &head)) Py_RETURN_NONE;
    if (!(blanks ? start_blanked(&key, kind, &head, self->blanked) : start_exact(&key, kind, &head)))
        Py_RETURN_NONE;
    Py_ssize_t start = key.size;
    if (!add_headers(&key, &head, rules, self->via, self->suspect, &client)) Py_RETURN_NONE;
    return Py_BuildValue("y#y#", key.text, start, key.text, key.size);
}

static PyObject *Table_purge(Table *self, PyObject *selector)
{
    self->generation++;
    if (PyBytes_Check(selector) && PyBytes_GET_SIZE(selector) >= 2) {
        const uint8_t *bytes = (const uint8_t *)PyBytes_AS_STRING(selector);
        self->purged_at[bytes[0] << 8 | bytes[1]] = self->generation;
    } else {
        self->all_purged_at = self->generation;
    }
    Py_RETURN_NONE;
}

static PyObject *Table_harvest(Table *self, PyObject *Py_UNUSED(nothing))
{
    Py_ssize_t count = PyList_GET_SIZE(self->used);
    PyObject *counted = PyList_New(0), *used = self->used, *empty = PyList_New(0);
    if (!counted || !empty) {
        Py_XDECREF(counted);
        Py_XDECREF(empty);
        return NULL;
    }
    self->used = empty;
    for (Py_ssize_t n = 0; n < count; n++) {
        Ready *ready = (Ready *)PyList_GET_ITEM(used, n);
        PyObject *pair = counted ? Py_BuildValue("On", ready->note, ready->hits) : NULL;
        if (!pair || PyList_Append(counted, pair) < 0) Py_CLEAR(counted);
        Py_XDECREF(pair);
        ready->hits = 0;
    }
    Py_DECREF(used);
    return counted;
}

/* Whether no purge since the reply was made can have selected it. */
static int outlives_purges(const Table *table, Ready *ready)
{
    if (ready->generation == table->generation) return 1;
    if (table->all_purged_at > ready->generation) return 0;
    const uint8_t *bytes = (const uint8_t *)PyBytes_AS_STRING(ready->buckets);
    for (Py_ssize_t n = 0; n + 1 < PyBytes_GET_SIZE(ready->buckets); n += 2)
        if (table->purged_at[bytes[n] << 8 | bytes[n + 1]] > ready->generation) return 0;
    ready->generation = table->generation;
    return 1;
}

static PyMethodDef Table_methods[] = {
    {"keys", (PyCFunction)Table_keys, METH_VARARGS, NULL},
    {"purge", (PyCFunction)Table_purge, METH_O, NULL},
    {"harvest", (PyCFunction)Table_harvest, METH_NOARGS, NULL},
    {0},
};
static PyMemberDef Table_members[] = {
    {"generation", T_ULONGLONG, offsetof(Table, generation), READONLY, NULL}, {0},
};

static PyTypeObject TableType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "swrproxy.front.lanes._lane.Table",
    .tp_basicsize = sizeof(Table), .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = Table_new, .tp_dealloc = (destructor)Table_dealloc,
    .tp_traverse = (traverseproc)Table_traverse, .tp_methods = Table_methods,
    .tp_members = Table_members,
};

/* ---- Gate: one connection's data_received ---- */

typedef struct {
    PyObject_HEAD
    vectorcallfunc call;
    Table *table;
    PyObject *connection, *transport, *address;
    int descriptor; /* that it may write to; -1 if everything must go through the transport */
    char kind, is_open, was_used, may_have_unsent;
} Gate;

#define GATE_HOLDS(X) X(self->table); X(self->connection); X(self->transport); X(self->address)

static PyObject *word_close, *word_declined, *word_send_rest, *word_unsent, *word_write;

static struct iovec piece(PyObject *bytes)
{
    return (struct iovec){PyBytes_AS_STRING(bytes), (size_t)PyBytes_GET_SIZE(bytes)};
}

static struct iovec digits(char space[static 20], double whole)
{
    char *at = space + 20;
    uint64_t number = whole > 0 && whole < 1e18 ? (uint64_t)whole : 0;
    do *--at = (char)('0' + number % 10); while (number /= 10);
    return (struct iovec){at, (size_t)(space + 20 - at)};
}

static size_t total(const struct iovec *pieces, int count)
{
    size_t size = 0;
    while (count--) size += pieces[count].iov_len;
    return size;
}

static void join(char *into, const struct iovec *pieces, int count, size_t skipped)
{
    for (; count--; pieces++) {
        size_t skip = Py_MIN(skipped, pieces->iov_len);
        memcpy(into, (const char *)pieces->iov_base + skip, pieces->iov_len - skip);
        into += pieces->iov_len - skip;
        skipped -= skip;
    }
}

/* These return -1 with an exception set, and otherwise 0 or more. */
static int ask_number(PyObject *object, PyObject *method)
{
    PyObject *answer = PyObject_CallMethodNoArgs(object, method);
    long number = answer ? PyLong_AsLong(answer) : -1;
    Py_XDECREF(answer);
    return PyErr_Occurred() ? -1 : (int)Py_MAX(0, Py_MIN(number, INT_MAX));
}

static int may_write_directly(Gate *self)
{
    if (self->descriptor >= 0 && self->may_have_unsent) {
        int unsent = ask_number(self->transport, word_unsent);
        if (unsent < 0) return -1;
        self->may_have_unsent = unsent > 0;
    }
    return self->descriptor >= 0 && !self->may_have_unsent;
}

/* A reply that holds for one request. It owns its references. */
typedef struct { Ready *ready; PyObject *client; double now; } Hit;
typedef struct { struct iovec age, ttl; char space[2][20]; } Numbers;

static void release(Hit *hit)
{
    Py_XDECREF(hit->client);
    Py_DECREF(hit->ready);
}

static void work_out(Numbers *numbers, const Hit *hit)
{
    double left = hit->ready->fresh_until - hit->now;
    numbers->age = digits(numbers->space[0], floor(hit->now - hit->ready->born));
    numbers->ttl = digits(numbers->space[1], left > 0 ? floor(left) : fmax(1, ceil(-left)));
}

static int send_reply(Gate *self, const Hit *hit)
{
    const Ready *ready = hit->ready;
    Numbers numbers;
    work_out(&numbers, hit);
    struct iovec pieces[] = {
        piece(ready->before_age), numbers.age, piece(ready->before_ttl), numbers.ttl,
        piece(ready->after_ttl), piece(ready->body),
    };
    size_t size = total(pieces, 6), sent = 0;
    int is_direct = may_write_directly(self);
    if (is_direct < 0) return -1;
    if (is_direct) { /* after an error, the transport will meet it too, and end the connection */
        char whole[SMALL_REPLY];
        int flags = SEND_FLAGS | (ready->closes ? MSG_MORE : 0); /* the end shares its packet */
        struct msghdr message = {.msg_iov = pieces, .msg_iovlen = 6};
        if (size <= SMALL_REPLY) join(whole, pieces, 6, 0);
        ssize_t written = size <= SMALL_REPLY ? send(self->descriptor, whole, size, flags)
                                              : sendmsg(self->descriptor, &message, flags);
        sent = written > 0 ? (size_t)written : 0;
        if (sent == size) return 0;
    }
    self->may_have_unsent = 1;
    int count = size - sent <= LARGEST_COPY ? 6 : 5;
    size_t copied = total(pieces, count), skipped = Py_MIN(sent, copied);
    PyObject *rest = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(copied - skipped)), *done;
    if (!rest) return -1;
    join(PyBytes_AS_STRING(rest), pieces, count, skipped);
    if (count == 6) {
        done = PyObject_CallMethodOneArg(self->transport, word_write, rest);
    } else {
        PyObject *start = PyLong_FromSize_t(sent - skipped);
        done = start ? PyObject_CallMethodObjArgs(self->connection, word_send_rest, rest, ready->body, start, NULL) : NULL;
        Py_XDECREF(start);
    }
    Py_DECREF(rest);
    Py_XDECREF(done);
    return done ? 0 : -1;
}

static int count_hit(Table *table, Ready *ready)
{
    if (!ready->hits && PyList_Append(table->used, (PyObject *)ready) < 0) return -1;
    ready->hits++;
    if (PyList_GET_SIZE(table->used) < table->most_used) return 0;
    PyObject *done = PyObject_CallNoArgs(table->count_hits);
    Py_XDECREF(done);
    return done ? 0 : -1;
}

static int log_hit(Table *table, const Ready *ready, PyObject *client, Text target, double now)
{
    time_t second = (time_t)now;
    struct tm parts;
    if (second != table->second && gmtime_r(&second, &parts)) {
        strftime(table->stamp, sizeof table->stamp, "%Y-%m-%dT%H:%M:%SZ", &parts);
        table->second = second;
    }
    PyObject *around = ready->log_parts, *shown = NULL;
    struct iovec pieces[7] = {
        piece(PyTuple_GET_ITEM(around, 0)), {table->stamp, strlen(table->stamp)},
        piece(PyTuple_GET_ITEM(around, 1)), piece(client), piece(PyTuple_GET_ITEM(around, 2)),
    };
    if (PyTuple_GET_SIZE(around) == 4) {
        if (!(shown = PyObject_CallFunction(table->as_logged, "y#", target.at, target.size))) return -1;
        if (PyBytes_Check(shown)) pieces[5] = piece(shown);
        pieces[6] = piece(PyTuple_GET_ITEM(around, 3));
    }
    int count = shown && pieces[5].iov_base ? 7 : 5;
    Py_ssize_t held = PyByteArray_GET_SIZE(table->log);
    int result = PyByteArray_Resize(table->log, held + (Py_ssize_t)total(pieces, count));
    if (!result) join(PyByteArray_AS_STRING(table->log) + held, pieces, count, 0);
    Py_XDECREF(shown);
    if (result < 0) return -1;
    PyObject *done = held ? Py_NewRef(Py_None) : PyObject_CallNoArgs(table->flush_soon);
    Py_XDECREF(done);
    return done ? 0 : -1;
}

/* 1 if there is one, which must then be released. */
static int find_hit(const Gate *self, const Head *head, Hit *hit)
{
    Table *table = self->table;
    Key key;
    Text chain = {NULL, 0};
    PyObject *rules = NULL;
    if (start_blanked(&key, self->kind, head, table->blanked)) rules = find(table->rules, key.text, key.size);
    if (!rules && start_exact(&key, self->kind, head)) rules = find(table->rules, key.text, key.size);
    if (!rules || !add_headers(&key, head, rules, table->via, table->suspect, &chain)) return 0;
    PyObject *found = find(table->replies, key.text, key.size);
    if (!found || !Py_IS_TYPE(found, &ReadyType)) return 0;

    Ready *ready = (Ready *)Py_NewRef(found); /* from here on Python may run */
    PyObject *time = PyObject_CallNoArgs(table->clock);
    *hit = (Hit){ready, NULL, time ? PyFloat_AsDouble(time) : 0};
    int result = PyErr_Occurred() ? -1 : 0;
    Py_XDECREF(time);
    if (!result && hit->now >= ready->since && hit->now < ready->until && outlives_purges(table, ready)) {
        hit->client = PyTuple_GET_SIZE(ready->log_parts) && chain.at
            ? PyObject_CallFunction(table->client_of, "Oy#", self->address, chain.at, chain.size)
            : Py_NewRef(ready->client ? ready->client : self->address);
        result = hit->client ? PyBytes_Check(hit->client) : -1;
    }
    if (result <= 0) release(hit);
    return result;
}

static int record_hit(Gate *self, const Head *head, const Hit *hit)
{
    self->was_used = 1;
    if (count_hit(self->table, hit->ready) < 0) return -1;
    int logs = PyTuple_GET_SIZE(hit->ready->log_parts) > 0;
    return logs ? log_hit(self->table, hit->ready, hit->client, head->target, hit->now) : 0;
}

/* 1 if it has answered, 0 to decline. */
static int answer(Gate *self, PyObject *data)
{
    Head head;
    Hit hit;
    if (!read_head(PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data), &head)) return 0;
    int result = find_hit(self, &head, &hit);
    if (result <= 0) return result;
    if (record_hit(self, &head, &hit) < 0 || send_reply(self, &hit) < 0) {
        result = -1;
    } else if (hit.ready->closes) {
        PyObject *done = PyObject_CallMethodNoArgs(self->connection, word_close);
        result = done ? 1 : -1;
        Py_XDECREF(done);
    }
    release(&hit);
    return result;
}

static PyObject *Gate_call(PyObject *object, PyObject *const *arguments, size_t count, PyObject *named)
{
    Gate *self = (Gate *)object;
    if (PyVectorcall_NARGS(count) != 1 || named || !self->connection)
        return PyErr_Format(PyExc_TypeError, "a gate takes the bytes that its connection received");
    int is_open = self->is_open && self->transport && PyBytes_CheckExact(arguments[0]);
    int answered = is_open ? answer(self, arguments[0]) : 0;
    if (answered) return answered < 0 ? NULL : Py_NewRef(Py_None);
    self->may_have_unsent = 1;
    return PyObject_CallMethodOneArg(self->connection, word_declined, arguments[0]);
}

static PyObject *Gate_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(named))
{
    PyObject *table, *connection;
    if (!PyArg_ParseTuple(arguments, "O!O", &TableType, &table, &connection)) return NULL;
    Gate *self = (Gate *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->table = (Table *)Py_NewRef(table);
    self->connection = Py_NewRef(connection);
    self->call = Gate_call;
    self->descriptor = -1;
    return (PyObject *)self;
}

static PyObject *Gate_attach(Gate *self, PyObject *arguments)
{
    PyObject *transport, *address;
    if (!PyArg_ParseTuple(arguments, "OSci", &transport, &address, &self->kind, &self->descriptor)) return NULL;
    self->may_have_unsent = 1;
    Py_XSETREF(self->address, Py_NewRef(address));
    Py_XSETREF(self->transport, Py_NewRef(transport));
    Py_RETURN_NONE;
}

static int Gate_traverse(Gate *self, visitproc visit, void *arg) { GATE_HOLDS(Py_VISIT); return 0; }

static int Gate_clear(Gate *self) { GATE_HOLDS(Py_CLEAR); return 0; }

static void Gate_dealloc(Gate *self)
{
    PyObject_GC_UnTrack(self);
    Gate_clear(self);
    Py_TYPE(self)->tp_free(self);
}

static PyMethodDef Gate_methods[] = {{"attach", (PyCFunction)Gate_attach, METH_VARARGS, NULL}, {0}};
static PyMemberDef Gate_members[] = {
    {"is_open", T_BOOL, offsetof(Gate, is_open), 0, NULL},
    {"was_used", T_BOOL, offsetof(Gate, was_used), 0, NULL},
    {0},
};

static PyTypeObject GateType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "swrproxy.front.lanes._lane.Gate",
    .tp_basicsize = sizeof(Gate),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_HAVE_VECTORCALL,
    .tp_new = Gate_new, .tp_dealloc = (destructor)Gate_dealloc, .tp_call = PyVectorcall_Call,
    .tp_vectorcall_offset = offsetof(Gate, call), .tp_traverse = (traverseproc)Gate_traverse,
    .tp_clear = (inquiry)Gate_clear, .tp_methods = Gate_methods, .tp_members = Gate_members,
};

#include "_frames.h"

/* ---- The module ---- */

static PyObject *module_load_hpack(PyObject *Py_UNUSED(module), PyObject *file)
{
    PyObject *name;
    if (!PyUnicode_FSConverter(file, &name)) return NULL;
    int is_loaded = hpack.create || load_hpack(PyBytes_AS_STRING(name));
    Py_DECREF(name);
    return PyBool_FromLong(is_loaded);
}

static PyObject *module_load_openssl(PyObject *Py_UNUSED(module), PyObject *file)
{
    PyObject *name = NULL;
    if (file != Py_None && !PyUnicode_FSConverter(file, &name)) return NULL;
    int is_loaded = openssl.ERR_clear_error || load_openssl(name ? PyBytes_AS_STRING(name) : NULL);
    Py_XDECREF(name);
    return PyBool_FromLong(is_loaded);
}

static PyObject *module_write_head(PyObject *Py_UNUSED(module), PyObject *given)
{
    Pair pairs[MOST_PAIRS];
    HeadText head;
    PyObject *fields = PySequence_Tuple(given), *result = NULL;
    if (!fields) return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(fields), read = 0;
    for (Pair *pair = pairs; read < Py_MIN(count, MOST_PAIRS); read++, pair++)
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(fields, read), "y#y#", &pair->name.at, &pair->name.size,
                              &pair->value.at, &pair->value.size)) break;
    if (!PyErr_Occurred())
        result = write_head(pairs, count, &head) ? PyBytes_FromStringAndSize(head.text, head.size) : Py_NewRef(Py_None);
    Py_DECREF(fields);
    return result;
}

/* The parser by itself, so that it can be compared with Python's. */
static PyObject *module_read_head(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const char *data;
    Py_ssize_t size;
    Head head;
    if (!PyArg_ParseTuple(arguments, "y#", &data, &size)) return NULL;
    if (!read_head(data, size, &head)) Py_RETURN_NONE;
    PyObject *fields = PyList_New(0);
    for (const Field *field = head.fields; fields && field < head.fields + head.count; field++) {
        PyObject *pair = Py_BuildValue("y#y#", field->name, field->name_size, field->value.at, field->value.size);
        if (!pair || PyList_Append(fields, pair) < 0) Py_CLEAR(fields);
        Py_XDECREF(pair);
    }
    return fields ? Py_BuildValue("y#N", head.line.at, head.line.size, fields) : NULL;
}

/* What a socket has, without waiting: None if nothing yet, and no bytes if it has ended. */
static PyObject *module_receive(PyObject *Py_UNUSED(module), PyObject *descriptor)
{
    char data[LONGEST_HEAD];
    int number = PyObject_AsFileDescriptor(descriptor);
    if (number < 0) return NULL;
    ssize_t size = recv(number, data, sizeof data, MSG_DONTWAIT);
    if (size < 0 && (errno == EAGAIN || errno == EINTR)) Py_RETURN_NONE;
    return PyBytes_FromStringAndSize(data, Py_MAX(0, size));
}

static PyMethodDef functions[] = {
    {"read_head", module_read_head, METH_VARARGS, NULL}, {"receive", module_receive, METH_O, NULL},
    {"write_head", module_write_head, METH_O, NULL}, {"load_hpack", module_load_hpack, METH_O, NULL},
    {"load_openssl", module_load_openssl, METH_O, NULL}, {0},
};
static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "swrproxy.front.lanes._lane", .m_size = -1, .m_methods = functions,
};

PyMODINIT_FUNC PyInit__lane(void)
{
    fill_byte_tables();
    PyObject *module = PyModule_Create(&definition);
    if (!module || PyModule_AddType(module, &ReadyType) < 0 || PyModule_AddType(module, &TableType) < 0
        || PyModule_AddType(module, &GateType) < 0 || PyModule_AddType(module, &Http2GateType) < 0
        || PyModule_AddType(module, &RecordsType) < 0
        || !(word_above = PyUnicode_InternFromString("_above"))
        || !(word_after_reading = PyUnicode_InternFromString("after_reading"))
        || !(word_data_received = PyUnicode_InternFromString("data_received"))
        || !(word_decrypt = PyUnicode_InternFromString("decrypt"))
        || !(word_encrypt = PyUnicode_InternFromString("encrypt"))
        || !(word_declined = PyUnicode_InternFromString("take_data"))
        || !(word_close = PyUnicode_InternFromString("close"))
        || !(word_send_rest = PyUnicode_InternFromString("send_rest"))
        || !(word_unsent = PyUnicode_InternFromString("get_write_buffer_size"))
        || !(word_write = PyUnicode_InternFromString("write"))) {
        Py_XDECREF(module);
        return NULL;
    }
    return module;
}
