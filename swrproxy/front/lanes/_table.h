/* The replies that are ready, and the table that holds them. A part of _lane.c. */

enum { BUCKETS = 65536 };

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
