/* Decrypts and encrypts up to a TLS record's worth for a TlsLayer, which is all that a hit needs. It
 * leaves anything larger, and all that concerns a connection's end, to the layer. A part of _lane.c.
 *
 * The library is the ssl module's own OpenSSL, so nothing is needed to build this.
 */
#pragma once
#include <Python.h>

#include <dlfcn.h>

enum { RECORD = 16384 };
enum { BIO_PENDING = 10, WANTS_TO_READ = 2 }; /* BIO_CTRL_PENDING, SSL_ERROR_WANT_READ */

static struct {
    void *(*SSL_get_rbio)(const void *), *(*SSL_get_wbio)(const void *);
    int (*SSL_read)(void *, void *, int), (*SSL_write)(void *, const void *, int);
    int (*BIO_read)(void *, void *, int), (*BIO_write)(void *, const void *, int);
    int (*SSL_get_error)(const void *, int), (*SSL_get_shutdown)(const void *);
    long (*BIO_ctrl)(void *, int, long, void *);
    void (*ERR_clear_error)(void);
} openssl;

static int load_openssl(const char *file)
{
    void *library = dlopen(file, RTLD_LAZY | RTLD_NOLOAD);
#define HAS(name) (openssl.name = dlsym(library, #name))
    return library && HAS(SSL_get_rbio) && HAS(SSL_get_wbio) && HAS(SSL_read) && HAS(SSL_write) && HAS(BIO_read)
        && HAS(BIO_write) && HAS(SSL_get_error) && HAS(SSL_get_shutdown) && HAS(BIO_ctrl) && HAS(ERR_clear_error);
#undef HAS
}

typedef struct {
    PyObject_HEAD
    PyObject *layer; /* it keeps `connection` alive */
    PyObject *is_closing, *send; /* the plain transport's methods */
    void *connection, *incoming, *outgoing;
} Records;

#define RECORDS_HOLD(X) X(self->layer); X(self->is_closing); X(self->send)

static PyObject *word_above, *word_data_received, *word_decrypt, *word_encrypt, *word_after_reading;

static int pending(void *buffer) { return (int)openssl.BIO_ctrl(buffer, BIO_PENDING, 0, NULL); }

static int is_usual(const Records *self, PyObject *data)
{
    return PyBytes_CheckExact(data) && PyBytes_GET_SIZE(data) && PyBytes_GET_SIZE(data) <= RECORD
        && !openssl.SSL_get_shutdown(self->connection);
}

static PyObject *Records_data_received(Records *self, PyObject *data)
{
    if (!is_usual(self, data) || pending(self->incoming))
        return PyObject_CallMethodOneArg(self->layer, word_decrypt, data);
    if (openssl.BIO_write(self->incoming, PyBytes_AS_STRING(data), (int)PyBytes_GET_SIZE(data)) <= 0)
        return PyErr_NoMemory();
    char text[3 * RECORD]; /* a record that had begun earlier, this data, and room for a whole read */
    int size = 0, read;
    while ((read = openssl.SSL_read(self->connection, text + size, (int)sizeof text - size)) > 0) {
        size += read;
        if (!pending(self->incoming)) break;
    }
    int code = read > 0 ? WANTS_TO_READ : openssl.SSL_get_error(self->connection, read);
    if (read <= 0) openssl.ERR_clear_error();
    PyObject *plain = PyBytes_FromStringAndSize(text, size), *above, *done = NULL;
    if (!plain) return NULL;
    if (read <= 0 || pending(self->outgoing)) {
        PyObject *number = PyLong_FromLong(code);
        done = number ? PyObject_CallMethodObjArgs(self->layer, word_after_reading, plain, number, NULL) : NULL;
        Py_XDECREF(number);
    } else if ((above = PyObject_GetAttr(self->layer, word_above))) {
        done = PyObject_CallMethodOneArg(above, word_data_received, plain);
        Py_DECREF(above);
    }
    Py_DECREF(plain);
    return done;
}

static PyObject *Records_write(Records *self, PyObject *data)
{
    PyObject *is_closing = PyObject_CallNoArgs(self->is_closing);
    if (!is_closing) return NULL;
    int is_open = is_closing == Py_False;
    Py_DECREF(is_closing);
    if (!is_open || !is_usual(self, data)) return PyObject_CallMethodOneArg(self->layer, word_encrypt, data);
    /* The ssl module allows no partial writes, so a failure has taken nothing, and comes again. */
    if (openssl.SSL_write(self->connection, PyBytes_AS_STRING(data), (int)PyBytes_GET_SIZE(data)) <= 0) {
        openssl.ERR_clear_error();
        return PyObject_CallMethodOneArg(self->layer, word_encrypt, data);
    }
    int size = pending(self->outgoing);
    PyObject *records = PyBytes_FromStringAndSize(NULL, size);
    if (!records) return NULL;
    PyObject *done = openssl.BIO_read(self->outgoing, PyBytes_AS_STRING(records), size) == size
        ? PyObject_CallOneArg(self->send, records) : PyErr_Format(PyExc_OSError, "a TLS record was lost");
    Py_DECREF(records);
    return done;
}

static PyObject *Records_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(named))
{
    PyObject *layer, *address, *is_closing, *send;
    if (!PyArg_ParseTuple(arguments, "OO!OO", &layer, &PyLong_Type, &address, &is_closing, &send)) return NULL;
    void *connection = PyLong_AsVoidPtr(address);
    if (!connection || !openssl.ERR_clear_error) return PyErr_Format(PyExc_RuntimeError, "there is no OpenSSL to call");
    Records *self = (Records *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->layer = layer, self->is_closing = is_closing, self->send = send;
    RECORDS_HOLD(Py_INCREF);
    self->connection = connection;
    self->incoming = openssl.SSL_get_rbio(connection), self->outgoing = openssl.SSL_get_wbio(connection);
    return (PyObject *)self;
}

/* It has no tp_clear: any cycle also runs through its layer, which can break it. */
static int Records_traverse(Records *self, visitproc visit, void *arg) { RECORDS_HOLD(Py_VISIT); return 0; }

static void Records_dealloc(Records *self)
{
    PyObject_GC_UnTrack(self);
    RECORDS_HOLD(Py_XDECREF);
    Py_TYPE(self)->tp_free(self);
}

static PyMethodDef Records_methods[] = {
    {"data_received", (PyCFunction)Records_data_received, METH_O, NULL},
    {"write", (PyCFunction)Records_write, METH_O, NULL},
    {0},
};

static PyTypeObject RecordsType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "swrproxy.front.lanes._lane.Records",
    .tp_basicsize = sizeof(Records), .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = Records_new, .tp_dealloc = (destructor)Records_dealloc,
    .tp_traverse = (traverseproc)Records_traverse, .tp_methods = Records_methods,
};
