/* The Python binding of loops.h, compiled for AVX-512 and for AVX2. The package's __init__.py has the interface. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum {
    BLOCK = 128,         /* Rows at a time, so that WIDE panels of them stay in the first-level cache. */
    PITCH = BLOCK + 16,  /* Strides that are no power of two, since those would share cache sets. */
    PANEL = BLOCK + 1,
    WIDE = 3,            /* Vectors across a tile of accumulators. */
    MOST_LEADING = 32,
    BLOCKS_A_FLUSH = 8,  /* Summed in the working precision, before they join the double-precision total. */
};

#define LOG2_E 1.4426950408889634
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define DIVIDE_UP(a, b) (((a) + (b) - 1) / (b))
#define COUNT(array) ((int)(sizeof(array) / sizeof(*(array))))
/* A loop that is unrolled whole, so that the arrays that it indexes can live in registers. */
#define EACH(i, n) _Pragma("GCC unroll 32") for (int i = 0; i < (n); i++)
/* Call an inlined function with a constant count of vectors: `available`, or WIDE if that is less. */
#define WITH_WIDTH(available, function, ...) \
    ((available) >= WIDE ? function(WIDE, __VA_ARGS__) \
     : (available) == 2  ? function(2, __VA_ARGS__) \
                         : function(1, __VA_ARGS__))

/* 2^x on [-1/2, 1/2], highest power first: a Chebyshev interpolant, and the Taylor series. */
static const double EXP2_SINGLE[] = {
    1.545316294e-04, 1.339086336e-03, 9.618082557e-03, 5.550357114e-02, 2.402265076e-01, 6.931471880e-01, 1,
};
static const double EXP2_DOUBLE[] = {
    1.3691488853904124e-12, 2.5678435993488196e-11, 4.4455382718708101e-10, 7.0549116208011209e-09,
    1.0178086009239696e-07, 1.3215486790144305e-06, 1.5252733804059838e-05, 1.5403530393381606e-04,
    1.3333558146428441e-03, 9.6181291076284769e-03, 5.5504108664821576e-02, 2.4022650695910069e-01,
    6.9314718055994529e-01, 1,
};

/* A matrix with strides in bytes. */
typedef struct {
    const char *data;
    Py_ssize_t n_rows, n_features, row, column;
    int is_double;
} Rows;

/* See kernels/radial.py. `depth` is the count of rows of `right`. */
typedef struct {
    const Py_ssize_t *features;
    const void *centre, *scale, *right;
    Py_ssize_t depth, n_centres;
    int power;
} Radial;

typedef struct {
    const void *weights;
    const double *slopes, *bounds;
    double *out;
} Sum;

typedef struct {
    const Py_ssize_t *linear, *groups;
    const void *centre, *explained;
    const double *target, *weights;
    Py_ssize_t n_linear, n_leading, n_groups, width;
    double *out;
} Gram;

/* The rows of a group that wait for their block to fill. */
typedef struct {
    Py_ssize_t rows[BLOCK], count, n_blocks;
} Queue;

/* The memory and the arrays of one call, which are released together. */
typedef struct {
    void *blocks[16];
    Py_buffer views[16];
    int n_blocks, n_views, has_failed;
} Arena;

static void *allocate(Arena *arena, size_t size) {
    void *block = arena->blocks[arena->n_blocks++] = aligned_alloc(64, (size / 64 + 1) * 64);
    arena->has_failed |= !block;
    return block;
}

static void *allocate_zeros(Arena *arena, size_t size) {
    void *block = allocate(arena, size);
    return block ? memset(block, 0, size) : NULL;
}

/* Copy a matrix's lower triangle to its upper one, in strips that stay in cache. */
static void mirror(double *matrix, Py_ssize_t width) {
    for (Py_ssize_t first = 0; first < width; first += 16) {
        for (Py_ssize_t i = first; i < width; i++) {
            for (Py_ssize_t j = first; j < MIN(first + 16, i); j++) matrix[j * width + i] = matrix[i * width + j];
        }
    }
}

/* How far the next block of rows has been fetched. That is spread over the tiles of this block, whose arithmetic
 * then hides the wait for memory. */
typedef struct {
    Py_ssize_t first, row, feature;
} Ahead;

static inline int is_by_column(const Rows *X) { return X->row < X->column; }

/* The cache lines to fetch with each of `n_tiles`. */
static inline Py_ssize_t prefetch_share(const Rows *X, Py_ssize_t n_tiles) {
    return BLOCK * X->n_features / (X->is_double ? 8 : 16) / (n_tiles + 1) + 2;
}

static inline void prefetch(const Rows *X, Ahead *ahead, Py_ssize_t n_lines) {
    Py_ssize_t line = X->is_double ? 8 : 16, count = MIN(BLOCK, X->n_rows - ahead->first);
    for (; n_lines && ahead->row < count && ahead->feature < X->n_features; n_lines--) {
        __builtin_prefetch(X->data + (ahead->first + ahead->row) * X->row + ahead->feature * X->column, 0, 2);
        if (is_by_column(X) && (ahead->row += line) >= count) ahead->row = 0, ahead->feature++;
        if (!is_by_column(X) && (ahead->feature += line) >= X->n_features) ahead->feature = 0, ahead->row++;
    }
}

typedef struct {
    const char *name;
    int (*is_supported)(void);
    void (*expand[2])(Arena *, const Rows *, const Radial *, const Sum *); /* In single and in double precision. */
    void (*gram[2])(Arena *, const Rows *, const Radial *, const Gram *);
} Path;

#ifdef __x86_64__

#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,fma")))
#define BYTES 64
#define ROWS 8
#define REAL float
#define NAME(x) x##_avx512_single
#include "loops.h"
#define REAL double
#define NAME(x) x##_avx512_double
#include "loops.h"
#undef TARGET
#undef BYTES
#undef ROWS

#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define ROWS 4
#define REAL float
#define NAME(x) x##_avx2_single
#include "loops.h"
#define REAL double
#define NAME(x) x##_avx2_double
#include "loops.h"

static int has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

static int has_avx512(void) {
    return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
}

#endif

static const Path PATHS[] = {
#ifdef __x86_64__
    {"avx512", has_avx512, {expand_avx512_single, expand_avx512_double}, {gram_avx512_single, gram_avx512_double}},
    {"avx2", has_avx2, {expand_avx2_single, expand_avx2_double}, {gram_avx2_single, gram_avx2_double}},
#endif
    {NULL},
};

/* Arguments are read one after another, and only the first error is kept. */

static void require(int condition, const char *message) {
    if (!condition && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, message);
}

static const Py_buffer *view(Arena *arena, PyObject *array, int flags, int ndim) {
    Py_buffer *buffer = &arena->views[arena->n_views];
    if (PyErr_Occurred() || PyObject_GetBuffer(array, buffer, flags | PyBUF_FORMAT)) return NULL;
    arena->n_views++;
    require(buffer->ndim == ndim, "An array has the wrong number of dimensions.");
    return PyErr_Occurred() ? NULL : buffer;
}

/* The struct code of an array's items. Those from Zarr spell out their byte order, which on x86 is the native one. */
static char code_of(const Py_buffer *buffer) { return buffer->format[buffer->format[0] == '<']; }

/* The data of a contiguous array whose struct code is `format`. A length of -1 in `shape` is filled in. */
static void *contiguous(Arena *arena, PyObject *array, char format, int flags, int ndim, Py_ssize_t *shape) {
    const Py_buffer *buffer = view(arena, array, PyBUF_C_CONTIGUOUS | flags, ndim);
    if (!buffer) return NULL;
    int is_index = format == 'n' && strchr("nlq", code_of(buffer)) && buffer->itemsize == sizeof(Py_ssize_t);
    require(is_index || code_of(buffer) == format, "An array has the wrong dtype.");
    for (int axis = 0; axis < ndim; axis++) {
        if (shape[axis] < 0) shape[axis] = buffer->shape[axis];
        require(shape[axis] == buffer->shape[axis], "An array has the wrong shape.");
    }
    return buffer->buf;
}

#define VECTOR(arena, array, format, length) contiguous(arena, array, format, 0, 1, (Py_ssize_t[]){length})

static const Py_ssize_t *indices(Arena *arena, PyObject *array, Py_ssize_t *length, Py_ssize_t limit) {
    const Py_ssize_t *values = contiguous(arena, array, 'n', 0, 1, length);
    int is_within = 1;
    if (PyErr_Occurred()) return NULL;
    for (Py_ssize_t i = 0; i < *length; i++) is_within &= 0 <= values[i] && values[i] < limit;
    require(is_within, "An index is out of range.");
    return values;
}

static Rows rows_of(Arena *arena, PyObject *X) {
    const Py_buffer *buffer = view(arena, X, PyBUF_STRIDES, 2);
    if (!buffer) return (Rows){0};
    require(code_of(buffer) == 'f' || code_of(buffer) == 'd', "X must be aligned, and float32 or float64.");
    const Py_ssize_t *shape = buffer->shape, *strides = buffer->strides;
    return (Rows){buffer->buf, shape[0], shape[1], strides[0], strides[1], code_of(buffer) == 'd'};
}

static Radial radial_of(Arena *arena, PyObject *const parts[4], int power, char real, Py_ssize_t n_features) {
    Py_ssize_t n_used = -1;
    Radial radial = {.features = indices(arena, parts[0], &n_used, n_features), .depth = n_used + 2, .power = power};
    Py_ssize_t shape[] = {radial.depth, -1};
    radial.centre = VECTOR(arena, parts[1], real, n_used);
    radial.scale = VECTOR(arena, parts[2], real, n_used);
    radial.right = contiguous(arena, parts[3], real, 0, 2, shape);
    radial.n_centres = shape[1];
    return radial;
}

static const Path *path_named(const char *name) {
    const Path *path = PATHS;
    while (path->name && !(strcmp(path->name, name) == 0 && path->is_supported())) path++;
    require(path->name != NULL, "This CPU has no such instruction set.");
    return path;
}

static PyObject *finish(Arena *arena) {
    while (arena->n_blocks) free(arena->blocks[--arena->n_blocks]);
    while (arena->n_views) PyBuffer_Release(&arena->views[--arena->n_views]);
    if (arena->has_failed) return PyErr_NoMemory();
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *expand(PyObject *module, PyObject *arguments) {
    const char *name;
    int is_double, power;
    PyObject *parts[4], *X, *weights, *slopes, *bounds, *out;
    if (!PyArg_ParseTuple(arguments, "sp(OOOOi)OOOOO", &name, &is_double, &parts[0], &parts[1], &parts[2], &parts[3],
                          &power, &X, &weights, &slopes, &bounds, &out))
        return NULL;
    Arena arena = {0};
    char real = is_double ? 'd' : 'f';
    const Path *path = path_named(name);
    Rows rows = rows_of(&arena, X);
    Radial radial = radial_of(&arena, parts, power, real, rows.n_features);
    Sum sum;
    sum.weights = VECTOR(&arena, weights, real, radial.n_centres);
    sum.slopes = VECTOR(&arena, slopes, 'd', rows.n_features);
    sum.bounds = contiguous(&arena, bounds, 'd', 0, 2, (Py_ssize_t[]){2, rows.n_features});
    sum.out = contiguous(&arena, out, 'd', PyBUF_WRITABLE, 1, (Py_ssize_t[]){rows.n_rows});
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        path->expand[is_double](&arena, &rows, &radial, &sum);
        Py_END_ALLOW_THREADS
    }
    return finish(&arena);
}

static PyObject *gram(PyObject *module, PyObject *arguments) {
    const char *name;
    int is_double, power;
    PyObject *parts[4], *X, *groups, *target, *weights, *linear, *centre, *explained, *out;
    if (!PyArg_ParseTuple(arguments, "sp(OOOOi)OOOOOOOO", &name, &is_double, &parts[0], &parts[1], &parts[2], &parts[3],
                          &power, &X, &groups, &target, &weights, &linear, &centre, &explained, &out))
        return NULL;
    Arena arena = {0};
    char real = is_double ? 'd' : 'f';
    const Path *path = path_named(name);
    Rows rows = rows_of(&arena, X);
    Radial radial = radial_of(&arena, parts, power, real, rows.n_features);
    Gram gram = {.n_linear = -1};
    gram.linear = indices(&arena, linear, &gram.n_linear, rows.n_features);
    Py_ssize_t width = gram.width = radial.n_centres + gram.n_linear + 2;
    Py_ssize_t shape[] = {-1, radial.n_centres}, out_shape[] = {-1, width, width};
    gram.target = VECTOR(&arena, target, 'd', rows.n_rows);
    gram.weights = weights == Py_None ? NULL : VECTOR(&arena, weights, 'd', rows.n_rows);
    gram.centre = VECTOR(&arena, centre, real, width - 2);
    gram.explained = contiguous(&arena, explained, real, 0, 2, shape);
    gram.n_leading = shape[0];
    require(gram.n_leading <= MIN(MOST_LEADING, radial.n_centres), "There are too many leading columns.");
    gram.out = contiguous(&arena, out, 'd', PyBUF_WRITABLE, 3, out_shape);
    gram.n_groups = out_shape[0];
    require(gram.n_groups > 0, "There must be a group.");
    gram.groups = groups == Py_None ? NULL : indices(&arena, groups, &rows.n_rows, gram.n_groups);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        path->gram[is_double](&arena, &rows, &radial, &gram);
        Py_END_ALLOW_THREADS
    }
    return finish(&arena);
}

static PyObject *supported(PyObject *module, PyObject *unused) {
    PyObject *names = PyList_New(0);
    for (const Path *path = PATHS; names && path->name; path++) {
        if (!path->is_supported()) continue;
        PyObject *name = PyUnicode_FromString(path->name);
        if (!name || PyList_Append(names, name)) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyMethodDef METHODS[] = {
    {"expand", expand, METH_VARARGS, "Write a kernel expansion's value at each row."},
    {"gram", gram, METH_VARARGS, "Add the Gram matrix of each group of rows to a symmetric matrix."},
    {"supported", supported, METH_NOARGS, "The instruction sets that this CPU has, widest first."},
    {NULL},
};

static struct PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_methods = METHODS};

PyMODINIT_FUNC PyInit__loops(void) { return PyModule_Create(&MODULE); }
