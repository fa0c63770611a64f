/* Reading a Python list of arrays. In Python, taking the arrays apart and spelling the texts cost a
 * quarter of a read. */

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "network.h"

#define LEAST_COLUMNS 16 /* a vector's width */
#define MAX_SIDE 4096    /* which bounds the tables that line.c keeps on its stack */

/* From Python's stable ABI. Its headers are a package of their own, which few users have. */
typedef struct PyObject PyObject;
typedef struct {
    void *buf;
    PyObject *obj;
    ptrdiff_t len, itemsize;
    int readonly, ndim;
    char *format;
    ptrdiff_t *shape, *strides, *suboffsets;
    void *internal;
} Py_buffer;
enum { PyBUF_RECORDS_RO = 0x1C };
int PyObject_IsInstance(PyObject *, PyObject *);
int PyObject_GetBuffer(PyObject *, Py_buffer *, int);
void PyBuffer_Release(Py_buffer *);
void PyErr_Clear(void);
void *PyEval_SaveThread(void);
void PyEval_RestoreThread(void *);
ptrdiff_t PyList_Size(PyObject *);
PyObject *PyList_New(ptrdiff_t);
PyObject *PyList_GetItem(PyObject *, ptrdiff_t);
int PyList_SetItem(PyObject *, ptrdiff_t, PyObject *);
PyObject *Py_BuildValue(const char *, ...);
void Py_DecRef(PyObject *);

/* As scaled_width of core/preprocess.py. */
static int scaled_width(const Network *net, long rows, long columns) {
    if (net->stretch) return net->width;
    double natural = rint((double)(columns * net->height) / rows * net->widen);
    return MIN(MAX(natural, net->height / 2), net->width);
}

/* A width of 0 for all but a grey or BGR uint8 array of an ordinary size. */
static Picture picture_in(const Network *net, const Py_buffer *view) {
    const ptrdiff_t *shape = view->shape, *strides = view->strides;
    int is_grey = view->ndim == 2 && strides[1] == 1;
    int is_bgr = view->ndim == 3 && shape[2] == 3 && strides[1] == 3 && strides[2] == 1;
    if (!(is_grey || is_bgr) || strcmp(view->format, "B")) return (Picture){0};
    if (shape[0] < 1 || shape[1] < LEAST_COLUMNS) return (Picture){0};
    if (MAX(shape[0], shape[1]) > MAX_SIDE) return (Picture){0};
    int width = scaled_width(net, shape[0], shape[1]);
    if (width < LEAST_COLUMNS || width > MAX_SIDE) return (Picture){0};
    return (Picture){view->buf, shape[0], shape[1], strides[0], strides[1], width};
}

/* For each of up to MOST_PICTURES images its text and confidence, or None if it is left to Python.
 * It is called with Python's lock, and lets go of it once for all, so that threads seldom wait. */
PyObject *read_pictures(const Network *net, PyObject *images) {
    long count = PyList_Size(images), area = net->height * net->width, room = net->steps + 1;
    if (count < 0) return NULL;
    count = MIN(count, MOST_PICTURES);
    Py_buffer views[MOST_PICTURES];
    Picture pictures[MOST_PICTURES];
    double confidences[MOST_PICTURES];
    for (int i = 0; i < count; i++) {
        PyObject *image = PyList_GetItem(images, i);
        views[i].obj = NULL, pictures[i].width = 0;
        if (PyObject_IsInstance(image, net->array_type) == 1 &&
            PyObject_GetBuffer(image, views + i, PyBUF_RECORDS_RO) == 0)
            pictures[i] = picture_in(net, views + i);
        else
            PyErr_Clear();
    }
    void *thread = PyEval_SaveThread();
    for (int i = 0; i < count; i++) {
        uint8_t *line = net->lines + i * area;
        int width = pictures[i].width;
        if (width && !scale_picture(pictures[i], net->heeds_colour, line, net->height)) width = 0;
        if (width) confidences[i] = read_ctc(net, line, width, net->texts + i * room);
        net->widths[i] = width;
    }
    PyEval_RestoreThread(thread);
    for (int i = 0; i < count; i++) PyBuffer_Release(views + i);
    PyObject *readings = PyList_New(count);
    for (int i = 0; readings && i < count; i++) {
        PyObject *reading = net->widths[i]
                                ? Py_BuildValue("(ud)", net->texts + i * room, confidences[i])
                                : Py_BuildValue("");
        if (!reading) {
            Py_DecRef(readings);
            return NULL;
        }
        PyList_SetItem(readings, i, reading);
    }
    return readings;
}
