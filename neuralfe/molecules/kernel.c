/* The terms of terms.py and their gradient, in float32, for any molecule: its tables are arguments.
 *
 * One vector holds the same number of eight configurations.
 */
#include "vectors.h"

typedef struct { Real x, y, z; } Vector;

/* A table's columns lie one after the other: the atoms of its chains, its constants, and its coefficients. */
typedef struct { int rows; const int32_t *atoms; const float *constants, *coefficients; } Table;
enum { BONDS, ANGLES, TORSIONS, PAIRS, BORN };

static const float OFFSET = 0.009f;

/* atan2 for a sine ≥ 0, from the series about the nearest multiple of π/4. */
INLINE Real angle_of(Real sine, Real cosine) {
    Real level = absolute(cosine);
    Mask steep = sine > 2.41421356f * level, middle = sine > 0.41421356f * level;
    Real t = where(steep, -level, where(middle, sine - level, sine));
    t /= where(steep, sine, where(middle, sine + level, level));
    Real s = t * t, high = 1.f / 9 - s * (1.f / 11 - s * (1.f / 13 - s * (1.f / 15)));
    Real angle = where(steep, ZERO + PI / 2, where(middle, ZERO + PI / 4, ZERO));
    angle += t * (1 - s * (1.f / 3 - s * (1.f / 5 - s * (1.f / 7 - s * high))));
    return where(cosine < 0, PI - angle, angle);
}

INLINE Vector minus(Vector a, Vector b) { return (Vector){a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE Vector times(Vector a, Real s) { return (Vector){a.x * s, a.y * s, a.z * s}; }
INLINE Real dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector cross(Vector a, Vector b) {
    return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/* Adds the gradient with respect to the vector from atom `tail` to atom `head`. */
INLINE void pull(Vector *gradient, int tail, int head, Vector by) {
    gradient[tail] = minus(gradient[tail], by);
    gradient[head] = (Vector){gradient[head].x + by.x, gradient[head].y + by.y, gradient[head].z + by.z};
}

#define ATOM(column) t.atoms[(column) * t.rows + row]
#define LINK(column) minus(x[ATOM(column + 1)], x[ATOM(column)])
#define PULL(column, by) pull(gradient, ATOM(column), ATOM(column + 1), by)
#define COEFFICIENT(column) t.coefficients[(column) * t.rows + row]

static Real bonds(Table t, const Vector *x, Vector *gradient) {
    Real energy = ZERO;
    for (int row = 0; row < t.rows; row++) {
        Vector a = LINK(0);
        Real r = root(dot(a, a)), strain = r - t.constants[row];
        energy += 0.5f * COEFFICIENT(0) * strain * strain;
        if (gradient) PULL(0, times(a, COEFFICIENT(0) * strain / r));
    }
    return energy;
}

static Real angles(Table t, const Vector *x, Vector *gradient) {
    Real energy = ZERO;
    for (int row = 0; row < t.rows; row++) {
        Vector a = LINK(0), b = LINK(1), normal = cross(a, b);
        Real sine = root(dot(normal, normal) + 1e-24f), strain = angle_of(sine, -dot(a, b)) - t.constants[row];
        energy += 0.5f * COEFFICIENT(0) * strain * strain;
        if (!gradient) continue;
        Real slope = COEFFICIENT(0) * strain / sine;
        PULL(0, times(cross(normal, a), slope / dot(a, a)));
        PULL(1, times(cross(b, normal), slope / dot(b, b)));
    }
    return energy;
}

/* `series` coefficients of the cosines, and as many of the sines, of which those up to `periods` are used. */
static Real torsions(Table t, int series, int periods, const Vector *x, Vector *gradient) {
    Real energy = ZERO;
    for (int row = 0; row < t.rows; row++) {
        Vector a = LINK(0), b = LINK(1), c = LINK(2), near = cross(a, b), far = cross(b, c);
        Real length = root(dot(b, b)), near_area = dot(near, near), far_area = dot(far, far);
        Real scale = 1 / root(near_area * far_area + 1e-24f);
        Real cosine = dot(near, far) * scale, sine = dot(a, far) * length * scale;
        Real cosine_n = cosine, sine_n = sine, slope = ZERO, sum = ZERO + COEFFICIENT(0);
        for (int n = 1; n <= periods; n++) {
            sum += COEFFICIENT(n) * cosine_n + COEFFICIENT(series + n) * sine_n;
            slope += (float)n * (COEFFICIENT(series + n) * cosine_n - COEFFICIENT(n) * sine_n);
            Real next = cosine_n * cosine - sine_n * sine;
            sine_n = sine_n * cosine + cosine_n * sine;
            cosine_n = next;
        }
        energy += sum;
        if (!gradient) continue;
        slope *= length * scale * scale;
        Vector first = times(near, slope * far_area), last = times(far, slope * near_area);
        Real inverse = 1 / dot(b, b);
        PULL(0, first);
        PULL(1, minus(times(first, -dot(a, b) * inverse), times(last, dot(c, b) * inverse)));
        PULL(2, last);
    }
    return energy;
}

static Real pairs(Table t, const Vector *x, Vector *gradient) {
    Real energy = ZERO;
    for (int row = 0; row < t.rows; row++) {
        Vector a = LINK(0);
        Real second = 1 / dot(a, a), sixth = second * second * second;
        Real coulomb = COEFFICIENT(0) * root(second), repulsion = COEFFICIENT(2) * sixth;
        energy += coulomb + (repulsion - COEFFICIENT(1)) * sixth;
        if (gradient) PULL(0, times(a, ((6 * COEFFICIENT(1) - 12 * repulsion) * sixth - coulomb) * second));
    }
    return energy;
}

/* Twice the integral of 1/4πr⁴ over a sphere of radius `scaled`, outside the atom's `own`; and its slope over r. */
INLINE Real shell(Real r, Real over_r, float own, float scaled, int corrected, Real *slope) {
    Real inner = larger(absolute(r - scaled), ZERO + own), outer = larger(r + scaled, ZERO + own);
    Real both = 1 / (inner * outer), lower = outer * both, upper = inner * both;
    Real ratio = 0.5f * over_r * logarithm(inner * upper), squares = 0.25f * (lower - upper) * (lower + upper);
    Real value = lower - upper - (r - scaled * scaled * over_r) * squares + ratio;
    Mask engulfed = scaled - r > own;
    if (corrected) value += where(engulfed, 2 * (1 / own - lower), ZERO);
    if (slope) {
        Real rate = -(1 + scaled * scaled * over_r * over_r) * squares - ratio * over_r;
        *slope = over_r * (corrected ? rate : rate + where(engulfed, 2 * lower * lower, ZERO));
    }
    return value;
}

/* A row's constants are the n radii, the n scaled radii, α, β, γ, and whether engulfed atoms are corrected for. */
static Real born(Table t, int row, int n, const Vector *x, Vector *gradient, Real *scratch) {
    const float *radii = t.constants + row * (2 * n + 4), *scaled = radii + n, *model = scaled + n;
    Real *sums = scratch, *radius = sums + n, *inverse = radius + n, *pulls = inverse + n, *slopes = pulls + n;
    int corrected = model[3] != 0;
    Real energy = ZERO;
    for (int i = 0; i < n; i++) {
        Real sum = ZERO;
        for (int j = 0; j < i; j++) {
            Vector a = minus(x[i], x[j]);
            Real r = root(dot(a, a)), over_r = 1 / r;
            sum += shell(r, over_r, radii[i], scaled[j], corrected, gradient ? slopes + i * n + j : 0);
            sums[j] += shell(r, over_r, radii[j], scaled[i], corrected, gradient ? slopes + j * n + i : 0);
        }
        sums[i] = sum;
    }
    for (int i = 0; i < n; i++) {
        Real psi = 0.5f * radii[i] * sums[i];
        Real tangent = 1 - 2 / (1 + exponential(2 * psi * (model[0] - psi * (model[1] - model[2] * psi))));
        inverse[i] = 1 / radii[i] - tangent / (radii[i] + OFFSET);
        radius[i] = 1 / inverse[i];
        Real rate = model[0] - psi * (2 * model[1] - 3 * model[2] * psi), second = inverse[i] * inverse[i];
        /* From here on, `sums` holds ∂ln B/∂sum, and `pulls` ∂V/∂ln B. */
        sums[i] = radius[i] * (1 - tangent * tangent) * rate * (0.5f * radii[i] / (radii[i] + OFFSET));
        Real self = COEFFICIENT(i * n + i) * inverse[i], surface = COEFFICIENT(n * n + i) * second * second * second;
        energy += self + surface;
        pulls[i] = -self - 6 * surface;
    }
    for (int i = 0; i < n; i++) {
        Real sum = ZERO;
        for (int j = 0; j < i; j++) {
            Vector a = minus(x[i], x[j]);
            Real squared = dot(a, a), screening = exponential(-0.25f * squared * inverse[i] * inverse[j]);
            Real product = radius[i] * radius[j], second = 1 / (squared + product * screening);
            Real polar = 2 * COEFFICIENT(i * n + j) * root(second);
            sum += polar;
            if (!gradient) continue;
            Real on_radii = -0.5f * polar * second * screening * (product + 0.25f * squared);
            pulls[i] += on_radii;
            pulls[j] += on_radii;
            pull(gradient, j, i, times(a, polar * second * (0.25f * screening - 1)));
        }
        energy += sum;
    }
    for (int i = 0; gradient && i < n; i++) {
        pulls[i] *= sums[i];
        for (int j = 0; j < i; j++)
            pull(gradient, j, i, times(minus(x[i], x[j]), pulls[i] * slopes[i * n + j] + pulls[j] * slopes[j * n + i]));
    }
    return energy;
}

/* `positions` and `gradients` are (count, n, 3); the latter may be null. `plan` holds, for each of the `terms` tables,
 * its kind, its rows, its highest period, and where its atoms, constants and coefficients begin; and then where the
 * last one's end. Returns 0, or 1 if there is no memory.
 */
int evaluate(int64_t count, int n, int terms, const int32_t *plan, const int32_t *atoms, const float *constants,
             const float *coefficients, const float *positions, float *energies, float *gradients) {
    Real *memory = malloc(sizeof(Real) * (size_t)n * (10 + (gradients ? n : 0)) + sizeof(Real));
    if (!memory) return 1;
    Real *flat = (Real *)(((uintptr_t)memory + sizeof(Real) - 1) / sizeof(Real) * sizeof(Real));
    Vector *x = (Vector *)flat, *gradient = gradients ? x + n : 0;
    int used[BORN + 1] = {0};
    for (int term = 0; term < terms; term++)
        for (int k = plan[6 * term + 5]; k < plan[6 * term + 11]; k++) used[term] |= coefficients[k] != 0;

    for (int64_t first = 0; first < count; first += LANES) {
        int lanes = count - first < LANES ? count - first : LANES;
        for (int lane = 0; lane < LANES; lane++)
            for (int k = 0; k < 3 * n; k++) flat[k][lane] = positions[(first + lane % lanes) * 3 * n + k];
        if (gradient) memset(gradient, 0, n * sizeof(Vector));
        Real energy = ZERO;
        for (int term = 0; term < terms; term++) {
            const int32_t *p = plan + 6 * term;
            Table t = {p[1], atoms + p[3], constants + p[4], coefficients + p[5]};
            if (!used[term]) continue;
            if (p[0] == BONDS) energy += bonds(t, x, gradient);
            if (p[0] == ANGLES) energy += angles(t, x, gradient);
            if (p[0] == TORSIONS) energy += torsions(t, (p[11] - p[5]) / t.rows / 2, p[2], x, gradient);
            if (p[0] == PAIRS) energy += pairs(t, x, gradient);
            for (int row = 0; p[0] == BORN && row < t.rows; row++) energy += born(t, row, n, x, gradient, flat + 6 * n);
        }
        for (int lane = 0; lane < lanes; lane++) {
            energies[first + lane] = energy[lane];
            for (int k = 0; gradient && k < 3 * n; k++) gradients[(first + lane) * 3 * n + k] = flat[3 * n + k][lane];
        }
    }
    free(memory);
    return 0;
}
