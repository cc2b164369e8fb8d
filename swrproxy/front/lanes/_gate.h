/* The gate: one connection's data_received. A part of _lane.c, which includes it after _table.h. */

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
};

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
