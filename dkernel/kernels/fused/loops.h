/* The two fused loops, written once for any vector width and precision.
 *
 * _loops.c includes this file for each pair, with these defined:
 *
 *   NAME(x)  x with a suffix for the pair      REAL  float or double
 *   TARGET   the instruction set's attribute   BYTES the size of a vector
 *   ROWS     the height of a tile, which divides the lanes. ROWS by WIDE vectors must fit in the registers.
 *
 * Vectors run along the centres, or along a Gram matrix's columns. A matrix is held as panels: all the
 * rows of its first vector of columns, then all those of the second, so that each is read in sequence.
 */

#define LANES ((Py_ssize_t)(BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline)) TARGET
#define Vector NAME(Vector)
#define Unaligned NAME(Unaligned)
#define Bits NAME(Bits)

typedef REAL Vector __attribute__((vector_size(BYTES), may_alias));
typedef REAL Unaligned __attribute__((vector_size(BYTES), may_alias, aligned(sizeof(REAL))));
typedef __typeof__((Vector){0} < (Vector){0}) Bits;

/* tile[r][v] += sum over k of a[r * a_row + k * a_step] * b[v * b_panel + k]. */
INLINE void NAME(multiply)(Vector tile[ROWS][WIDE], int n, const REAL *a, Py_ssize_t a_row, Py_ssize_t a_step,
                           const Vector *b, Py_ssize_t b_panel, Py_ssize_t depth) {
    _Pragma("GCC unroll 2") for (Py_ssize_t k = 0; k < depth; k++) {
        EACH(r, ROWS) EACH(v, n) tile[r][v] += a[r * a_row + k * a_step] * b[v * b_panel + k];
    }
}

/* 2^x for x up to about 0. It is zero where its square would be subnormal, on which arithmetic is slow. */
INLINE Vector NAME(exp2)(Vector x) {
    const int is_single = sizeof(REAL) == 4, mantissa = is_single ? 23 : 52;
    /* Adding this rounds x to a whole number, which is left in the low bits. */
    const REAL shift = 1.5 * (double)(1LL << mantissa);
    Vector shifted = x + shift, fraction = x - (shifted - shift), series = {0};
    if (is_single) {
        series += (REAL)EXP2_SINGLE[0];
        EACH(i, COUNT(EXP2_SINGLE) - 1) series = series * fraction + (REAL)EXP2_SINGLE[i + 1];
    } else {
        series += (REAL)EXP2_DOUBLE[0];
        EACH(i, COUNT(EXP2_DOUBLE) - 1) series = series * fraction + (REAL)EXP2_DOUBLE[i + 1];
    }
    Vector power = (Vector)(((Bits)shifted << mantissa) + (Bits)((Vector){0} + 1));
    return (Vector)((Bits)(series * power) & ~(x < (REAL)(is_single ? -63 : -511)));
}

/* The kernel between ROWS rows of `left` and `n` panels of `right`. */
INLINE void NAME(kernel)(Vector tile[ROWS][WIDE], int n, const Radial *radial, const REAL *left, const Vector *right) {
    EACH(r, ROWS) EACH(v, n) tile[r][v] = (Vector){0};
    NAME(multiply)(tile, n, left, 1, PITCH, right, radial->depth, radial->depth);
    if (radial->power == 0) {
        EACH(r, ROWS) EACH(v, n) tile[r][v] = NAME(exp2)(tile[r][v]);
        return;
    }
    EACH(r, ROWS) EACH(v, n) tile[r][v] = 1 / tile[r][v];
    for (int power = radial->power; power > 1; power /= 2) {
        EACH(r, ROWS) EACH(v, n) tile[r][v] *= tile[r][v];
    }
}

/* A contiguous matrix times `factor`, as panels. The last is filled up with zeros, but with `padding` in two last rows. */
static TARGET Vector *NAME(panels)(Arena *arena, const REAL *matrix, Py_ssize_t n_rows, Py_ssize_t n_columns,
                                   REAL factor, REAL padding) {
    Py_ssize_t n_panels = DIVIDE_UP(n_columns, LANES);
    Vector *panels = allocate(arena, n_panels * n_rows * BYTES);
    for (Py_ssize_t panel = 0; panels && panel < n_panels; panel++) {
        Py_ssize_t count = MIN(LANES, n_columns - panel * LANES);
        for (Py_ssize_t row = 0; row < n_rows; row++) {
            Vector values = (Vector){0} + (row >= n_rows - 2 ? padding : 0);
            const REAL *source = matrix + row * n_columns + panel * LANES;
            if (count == LANES) memcpy(&values, source, BYTES);
            else memcpy(&values, source, count * sizeof(REAL));
            panels[panel * n_rows + row] = values * factor;
        }
    }
    return panels;
}

/* The centres as panels. The padding has a squared distance of |x|^2 + 1, and so a finite kernel. */
static TARGET Vector *NAME(centres)(Arena *arena, const Radial *radial) {
    return NAME(panels)(arena, radial->right, radial->depth, radial->n_centres, radial->power ? 1 : -LOG2_E, 1);
}

/* inputs[j][r] = X[rows[r], j] for `count` rising rows; zero for the rest of the block. */
static TARGET void NAME(read)(REAL *restrict inputs, const Rows *X, const Py_ssize_t *rows, Py_ssize_t count) {
    Py_ssize_t offsets[BLOCK];
    for (Py_ssize_t r = 0; r < count; r++) offsets[r] = rows[r] * X->row;
    int is_contiguous = count == BLOCK && offsets[BLOCK - 1] - offsets[0] == (BLOCK - 1) * (Py_ssize_t)sizeof(REAL) &&
                        X->row == sizeof(REAL) && X->is_double == (sizeof(REAL) == 8);
    for (Py_ssize_t j = 0; j < X->n_features; j++, inputs += PITCH) {
        const char *column = X->data + j * X->column;
        if (is_contiguous) {
            EACH(v, BLOCK / LANES) ((Vector *)inputs)[v] = ((const Unaligned *)(column + offsets[0]))[v];
        } else if (X->is_double) {
            for (Py_ssize_t r = 0; r < count; r++) inputs[r] = *(const double *)(column + offsets[r]);
        } else {
            for (Py_ssize_t r = 0; r < count; r++) inputs[r] = *(const float *)(column + offsets[r]);
        }
        for (Py_ssize_t r = count; r < BLOCK; r++) inputs[r] = 0;
    }
}

/* The columns [x, |x|^2, 1] of the centred and scaled inputs. */
static TARGET void NAME(augment)(REAL *restrict left, const REAL *restrict inputs, const Radial *radial) {
    const REAL *centre = radial->centre, *scale = radial->scale;
    Py_ssize_t n_used = radial->depth - 2;
    Vector norms[BLOCK / LANES] = {{0}};
    for (Py_ssize_t k = 0; k < n_used; k++, left += PITCH) {
        const Vector *column = (const Vector *)(inputs + radial->features[k] * PITCH);
        EACH(v, BLOCK / LANES) {
            Vector values = ((Vector *)left)[v] = (column[v] - centre[k]) * scale[k];
            norms[v] += values * values;
        }
    }
    EACH(v, BLOCK / LANES) {
        ((Vector *)left)[v] = norms[v];
        ((Vector *)(left + PITCH))[v] = (Vector){0} + 1;
    }
}

INLINE void NAME(sum_tile)(int n, const Radial *radial, const REAL *left, const Vector *right, const Vector *weights,
                           Vector *sums) {
    Vector tile[ROWS][WIDE];
    NAME(kernel)(tile, n, radial, left, right);
    EACH(r, ROWS) EACH(v, n) sums[r] += tile[r][v] * weights[v];
}

static TARGET void NAME(expand)(Arena *arena, const Rows *X, const Radial *radial, const Sum *sum) {
    Py_ssize_t n_panels = DIVIDE_UP(radial->n_centres, LANES);
    const Vector *right = NAME(centres)(arena, radial);
    const Vector *weights = NAME(panels)(arena, sum->weights, 1, radial->n_centres, 1, 0);
    REAL *inputs = allocate(arena, X->n_features * PITCH * sizeof(REAL));
    REAL *left = allocate(arena, radial->depth * PITCH * sizeof(REAL));
    Py_ssize_t share = prefetch_share(X, DIVIDE_UP(n_panels, WIDE) * BLOCK / ROWS);
    if (arena->has_failed) return;

    for (Py_ssize_t first = 0; first < X->n_rows; first += BLOCK) {
        Py_ssize_t count = MIN(BLOCK, X->n_rows - first);
        Py_ssize_t rows[BLOCK];
        double linear[BLOCK] = {0};
        for (Py_ssize_t r = 0; r < count; r++) rows[r] = first + r;
        NAME(read)(inputs, X, rows, count);
        for (Py_ssize_t j = 0; j < X->n_features; j++) {
            REAL *column = inputs + j * PITCH, low = sum->bounds[j], high = sum->bounds[X->n_features + j];
            double slope = sum->slopes[j];
            for (int r = 0; r < BLOCK; r++) {
                REAL value = column[r] < low ? low : column[r]; /* NaN passes both comparisons. */
                column[r] = value = value > high ? high : value;
                linear[r] += slope * value;
            }
        }
        NAME(augment)(left, inputs, radial);
        Vector sums[BLOCK] = {{0}};
        Ahead ahead = {first + BLOCK};
        for (Py_ssize_t panel = 0; panel < n_panels; panel += WIDE) {
            for (Py_ssize_t r = 0; r < count; r += ROWS) {
                prefetch(X, &ahead, share);
                WITH_WIDTH(n_panels - panel, NAME(sum_tile), radial, left + r, right + panel * radial->depth,
                           weights + panel, sums + r);
            }
        }
        for (Py_ssize_t r = 0; r < count; r++) {
            double total = linear[r];
            EACH(lane, LANES) total += sums[r][lane];
            sum->out[first + r] = total;
        }
    }
}

/* The kernel's columns alone, row by row. */
INLINE void NAME(leading_tile)(int n, const Radial *radial, const REAL *left, const Vector *right, Vector *out) {
    Vector tile[ROWS][WIDE];
    NAME(kernel)(tile, n, radial, left, right);
    EACH(r, ROWS) EACH(v, n) out[r * (MOST_LEADING / LANES) + v] = tile[r][v];
}

/* The design's kernel columns: less what the leading ones explain, centred and weighted. */
INLINE void NAME(design_tile)(int n, const Radial *radial, const REAL *left, const Vector *right, const REAL *leading,
                              const Vector *explained, Py_ssize_t n_leading, const Vector *centre, const REAL *roots,
                              Vector *design) {
    Vector tile[ROWS][WIDE];
    NAME(kernel)(tile, n, radial, left, right);
    EACH(r, ROWS) EACH(v, n) tile[r][v] -= centre[v];
    NAME(multiply)(tile, n, leading, MOST_LEADING, 1, explained, n_leading, n_leading);
    EACH(r, ROWS) EACH(v, n) design[v * PANEL + r] = tile[r][v] * roots[r];
}

INLINE void NAME(gram_tile)(int n, const REAL *columns, const Vector *design, Py_ssize_t count, Vector *sums,
                            Py_ssize_t height) {
    Vector tile[ROWS][WIDE];
    EACH(r, ROWS) EACH(v, n) tile[r][v] = (Vector){0};
    NAME(multiply)(tile, n, columns, 1, LANES, design, PANEL, count);
    EACH(r, ROWS) EACH(v, n) sums[v * height + r] += tile[r][v];
}

/* What a Gram pass keeps from block to block. */
typedef struct {
    const Vector *right, *explained, *centre;
    REAL *inputs, *left, *leading;
    Vector *design;
} NAME(Pass);

#define COLUMN(design, j) ((REAL *)((design) + (j) / LANES * PANEL) + (j) % LANES)

/* Write the design's rows for a block of the inputs. */
static TARGET void NAME(design)(const NAME(Pass) *pass, const Rows *X, const Radial *radial, const Gram *gram,
                                const Py_ssize_t *rows, Py_ssize_t count) {
    Py_ssize_t m = radial->n_centres, n_panels = DIVIDE_UP(m, LANES), n_leading = gram->n_leading;
    REAL roots[BLOCK] = {0};
    for (Py_ssize_t r = 0; r < count; r++) roots[r] = gram->weights ? sqrt(gram->weights[rows[r]]) : 1;
    NAME(read)(pass->inputs, X, rows, count);
    if (m) NAME(augment)(pass->left, pass->inputs, radial);
    for (Py_ssize_t panel = 0; panel * LANES < n_leading; panel += WIDE) {
        for (Py_ssize_t r = 0; r < count; r += ROWS) {
            WITH_WIDTH(DIVIDE_UP(n_leading, LANES) - panel, NAME(leading_tile), radial, pass->left + r,
                       pass->right + panel * radial->depth, (Vector *)(pass->leading + r * MOST_LEADING) + panel);
        }
    }
    for (Py_ssize_t panel = 0; panel < n_panels; panel += WIDE) {
        for (Py_ssize_t r = 0; r < count; r += ROWS) {
            WITH_WIDTH(n_panels - panel, NAME(design_tile), radial, pass->left + r, pass->right + panel * radial->depth,
                       pass->leading + r * MOST_LEADING, pass->explained + panel * n_leading, n_leading,
                       pass->centre + panel, roots + r, pass->design + panel * PANEL + r);
        }
    }
    for (Py_ssize_t j = 0; j < gram->n_linear; j++) {
        const REAL *source = pass->inputs + gram->linear[j] * PITCH, mean = ((const REAL *)gram->centre)[m + j];
        REAL values[BLOCK], *column = COLUMN(pass->design, m + j);
        for (int r = 0; r < BLOCK; r++) values[r] = (source[r] - mean) * roots[r];
        for (Py_ssize_t r = 0; r < count; r++) column[r * LANES] = values[r];
    }
    for (Py_ssize_t r = 0; r < count; r++) {
        COLUMN(pass->design, gram->width - 2)[r * LANES] = roots[r];
        COLUMN(pass->design, gram->width - 1)[r * LANES] = (REAL)gram->target[rows[r]] * roots[r];
    }
}

/* Add the products of the design's columns to the lower triangle of `sums`, and meanwhile fetch the rows `ahead`. */
static TARGET void NAME(add_products)(Vector *sums, const Vector *design, Py_ssize_t width, Py_ssize_t count,
                                      const Rows *X, Ahead ahead) {
    Py_ssize_t n_panels = DIVIDE_UP(width, LANES), height = n_panels * LANES;
    Py_ssize_t share = prefetch_share(X, DIVIDE_UP(n_panels, WIDE) * DIVIDE_UP(width, ROWS) / 2);
    for (Py_ssize_t panel = 0; panel < n_panels; panel += WIDE) {
        for (Py_ssize_t i = panel * LANES; i < width; i += ROWS) {
            prefetch(X, &ahead, share);
            WITH_WIDTH(i / LANES - panel + 1, NAME(gram_tile), COLUMN(design, i), design + panel * PANEL, count,
                       sums + panel * height + i, height);
        }
    }
}

/* Move the lower triangle of `sums` into the double-precision total. */
static TARGET void NAME(flush)(Vector *sums, double *total, Py_ssize_t width) {
    for (Py_ssize_t first = 0; first < width; first += LANES, sums += DIVIDE_UP(width, LANES) * LANES) {
        for (Py_ssize_t i = first; i < width; i++) {
            double *row = total + i * width + first;
            if (i - first >= LANES) EACH(lane, LANES) row[lane] += sums[i][lane];
            else for (Py_ssize_t lane = 0; lane <= i - first; lane++) row[lane] += sums[i][lane];
            sums[i] = (Vector){0};
        }
    }
}

/* The rows are read in order. Each waits until its group has a whole block, so the blocks of all groups come from
 * much the same stretch of X, which is then in cache. */
static TARGET void NAME(gram)(Arena *arena, const Rows *X, const Radial *radial, const Gram *gram) {
    Py_ssize_t m = radial->n_centres, width = gram->width, n_panels = DIVIDE_UP(width, LANES);
    Py_ssize_t size = n_panels * n_panels * LANES;
    NAME(Pass) pass;
    pass.right = NAME(centres)(arena, radial);
    pass.explained = NAME(panels)(arena, gram->explained, gram->n_leading, m, -1, 0);
    pass.centre = NAME(panels)(arena, gram->centre, 1, m, 1, 0);
    pass.inputs = allocate(arena, X->n_features * PITCH * sizeof(REAL));
    pass.left = allocate(arena, radial->depth * PITCH * sizeof(REAL));
    pass.leading = allocate(arena, BLOCK * MOST_LEADING * sizeof(REAL));
    pass.design = allocate_zeros(arena, n_panels * PANEL * BYTES);
    Vector *sums = allocate_zeros(arena, gram->n_groups * size * BYTES);
    Queue *queues = allocate_zeros(arena, gram->n_groups * sizeof(Queue));
    if (arena->has_failed) return;

    /* A turn for each row, and then one for each group's last block. */
    for (Py_ssize_t turn = 0, fetched = 0; turn < X->n_rows + gram->n_groups; turn++) {
        int is_last = turn >= X->n_rows;
        Py_ssize_t group = is_last ? turn - X->n_rows : gram->groups ? gram->groups[turn] : 0;
        Queue *queue = &queues[group];
        if (!is_last) queue->rows[queue->count++] = turn;
        if (!is_last && queue->count < BLOCK) continue;
        double *total = gram->out + group * width * width;
        fetched = fetched + BLOCK > turn ? fetched + BLOCK : turn + 1;
        NAME(design)(&pass, X, radial, gram, queue->rows, queue->count);
        NAME(add_products)(sums + group * size, pass.design, width, queue->count, X, (Ahead){fetched});
        queue->count = 0;
        if (is_last || ++queue->n_blocks % BLOCKS_A_FLUSH == 0) NAME(flush)(sums + group * size, total, width);
        if (is_last) mirror(total, width);
    }
}

#undef COLUMN
#undef Bits
#undef Unaligned
#undef Vector
#undef INLINE
#undef LANES
#undef REAL
#undef NAME
