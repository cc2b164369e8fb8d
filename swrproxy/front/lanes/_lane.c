/* The compiled hit lane. It repeats replies that Python has decided on, and knows no caching rule.
 *
 * front/lanes/ready.py fills a Table (_table.h). A Gate (_gate.h) stands in for one connection's
 * data_received: if the bytes are exactly one strictly formed head, for which the table has a reply
 * that still holds, it sends that reply and counts it. Otherwise it calls Python with the same bytes,
 * having changed nothing.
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
#include "_table.h"
#include "_gate.h"
#include "_frames.h"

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
