/* Products and solutions with the sparse triangular matrix of roots.py, for a tile of vectors at a time. */
#include "vectors.h"

#define VECTORS (32 / LANES)
#define EACH for (int v = 0; v < VECTORS; v++)
typedef Real Row[VECTORS];

/* L is `diagonal` plus rows of `values` in `columns`. Replaces each row of `x`, (count, size), by L or its transpose
 * times it, or by the solution. Coordinate i of x is the order[i]-th. `work` has room for 32·size numbers.
 */
void apply(int64_t size, const int64_t *order, const int64_t *starts, const int32_t *columns, const float *values,
           const float *diagonal, int64_t count, float *x, Row *work, int64_t solve, int64_t transposed) {
    for (int64_t first = 0; first < count; first += 32) {
        int64_t rows = count - first < 32 ? count - first : 32;
        float *own = x + first * size;
        FOR(block, (size + 15) / 16) FOR(row, 32) for (int64_t i = 16 * block; i < size && i < 16 * block + 16; i++)
            ((float *)work[order[i]])[row] = row < rows ? own[row * size + i] : 0;
        FOR(turn, size) {
            int64_t i = solve == transposed ? size - 1 - turn : turn;
            float sign = solve ? -1 : 1, factor = solve ? 1 / diagonal[i] : diagonal[i];
            Row one, other;
            if (transposed) {
                EACH one[v] = sign * work[i][v] * (solve ? factor : 1), work[i][v] *= factor;
                for (int64_t k = starts[i]; k < starts[i + 1]; k++) EACH work[columns[k]][v] += values[k] * one[v];
                continue;
            }
            int64_t k = starts[i];
            EACH one[v] = other[v] = ZERO;
            for (; k + 1 < starts[i + 1]; k += 2)
                EACH one[v] += values[k] * work[columns[k]][v], other[v] += values[k + 1] * work[columns[k + 1]][v];
            if (k < starts[i + 1]) EACH one[v] += values[k] * work[columns[k]][v];
            EACH work[i][v] = solve ? (work[i][v] - one[v] - other[v]) * factor : work[i][v] * factor + one[v] + other[v];
        }
        FOR(block, (size + 15) / 16) FOR(row, rows) for (int64_t i = 16 * block; i < size && i < 16 * block + 16; i++)
            own[row * size + i] = ((float *)work[order[i]])[row];
    }
}
