/* The conditionals of autoregressive.py: their density, its gradient, and draws. That file has the formulas.
 *
 * One coordinate is worked on at a time, for a tile of samples, so that its network stays in the cache.
 */
#include "vectors.h"

#define TILE 32
#define VECTORS (TILE / LANES)
#define ROWS (8 / VECTORS) /* Of a product at once: eight sums keep a processor's multipliers busy. */
#define EACH for (int v = 0; v < VECTORS; v++)
typedef Real Row[VECTORS] __attribute__((aligned(64)));

/* A coordinate's trained numbers. The last is its row of the linear guesses. */
enum { FIRST, FIRST_BIAS, LAST, LAST_BIAS, SKIP, SKIP_BIAS, ODDS, GUESS, PARTS };
typedef struct { /* `guessed` is the length of a guess. With `members`, it holds the weights of staples.py. */
    int64_t size, inputs, width, components, guessed, members, rippled, levelled, tame, count;
    float *parts[PARTS];
    const int64_t *parents, *anchor, *sources, *source_counts; /* Of a guess. None for all earlier coordinates. */
    const uint8_t *angular;
    const float *means, *whitening, *unit, *pace, *tails, *reach, *period, *well;
} Model;

/* One coordinate's network, and its values for one tile. */
typedef struct {
    const Model *model;
    int64_t index, own, near, heads, lengths[PARTS]; /* The numbers of its inputs, features and outputs. */
    const float *parts[PARTS];
    Row *raw, *features, *clipped, *regressed, *gates, *hidden, *outputs, *weights, *sharpness, *terms, *gaps, *cuts;
    Row (*staples)[2]; /* Each e^{is}, turned so that G is real. */
    Row log_scale, first_scale, location, shrink, z, total, tail, mixture, density, modulus, direction;
} Site;

/* A gradient in the heads has a row for each output, and then these. */
enum { IN_LOCATION, IN_SCALE, MORE_HEADS };

static const float TURN = 6.28318530717959f, FAR = 8.f, TAME = 4.5f, UNIFORM = 3.46410162f, ROOT_HALF = 0.707106781f;

INLINE Real within(Real a, float low, float high, Real gradient) {
    return where((a >= low) & (a <= high), gradient, ZERO);
}
INLINE Real nearest(Real a) { return where(absolute(a) < 4e6f, a + 12582912.f - 12582912.f, a); }
INLINE Real *at(const float *table, const Model *m, int64_t row, int64_t sample) {
    return (Real *)(table + row * m->count + sample);
}

#if LANES == 16
#define EVENS 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30
#define ODD_ONES 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#else
#define EVENS 0, 2, 4, 6, 8, 10, 12, 14
#define ODD_ONES 1, 3, 5, 7, 9, 11, 13, 15
#endif
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Mask){__VA_ARGS__})
#endif
INLINE Real pair_sums(Real a, Real b) { return SHUFFLE(a, b, EVENS) + SHUFFLE(a, b, ODD_ONES); }

INLINE float sum(Real a) {
    for (int left = LANES; left > 1; left /= 2) a = pair_sums(a, a);
    return a[0];
}

/* Overwrites the vectors, a multiple of LANES, with the sum of each. */
INLINE float *sum_each(Real *all, int64_t count) {
    for (int64_t left = count / 2; left >= count / LANES; left /= 2)
        FOR(k, left) all[k] = pair_sums(all[2 * k], all[2 * k + 1]);
    return (float *)all;
}

/* For |a| ≤ π. */
INLINE Real sine(Real a) {
    a = where(a > PI / 2, PI - a, where(a < -PI / 2, -PI - a, a));
    Real s = a * a;
    return a * (1 - s * (1.f / 6 - s * (1.f / 120 - s * (1.f / 5040 - s * (1.f / 362880 - s * (1.f / 39916800))))));
}

/* Of x + iy, by Abramowitz and Stegun's 4.4.49. */
INLINE Real argument(Real x, Real y) {
    static const float terms[] = {0.0028662257f, -0.0161657367f, 0.0429096138f, -0.0752896400f, 0.1065626393f,
                                  -0.1420889944f, 0.1999355085f, -0.3333314528f, 1};
    Real t = smaller(absolute(x), absolute(y)) / larger(absolute(x), absolute(y)), series = ZERO;
    FOR(k, 9) series = series * t * t + terms[k];
    Real a = where(absolute(y) > absolute(x), PI / 2 - t * series, t * series);
    a = where(x < 0, PI - a, a);
    return where(y < 0, -a, a);
}

/* For t ≥ 0: its series, or Abramowitz and Stegun's 7.1.26. */
INLINE Real error_function(Real t) {
    Real s = t * t, r = 1 / (1 + 0.3275911f * t);
    Real series = 1 - s * (1.f / 3 - s * (1.f / 10 - s * (1.f / 42 - s * (1.f / 216 - s * (1.f / 1320)))));
    Real rest = r * (0.254829592f + r * (-0.284496736f + r * (1.421413741f + r * (-1.453152027f + r * 1.061405429f))));
    return where(t < 0.5f, 1.12837917f * t * series, 1 - rest * exponential(-s));
}

/* With the coefficients of Giles, "Approximating the erfinv function" (2010). */
INLINE Real inverse_error_function(Real x) {
    static const float middle[] = {2.81022636e-8f, 3.43273939e-7f, -3.5233877e-6f, -4.39150654e-6f, 2.1858087e-4f,
                                   -1.25372503e-3f, -4.17768164e-3f, 0.246640727f, 1.50140941f};
    static const float ends[] = {-2.00214257e-4f, 1.00950558e-4f, 1.34934322e-3f, -3.67342844e-3f, 5.73950773e-3f,
                                 -7.6224613e-3f, 9.43887047e-3f, 1.00167406f, 2.83297682f};
    Real w = -logarithm((1 - x) * (1 + x)), factor = ZERO;
    Mask central = w < 5;
    w = where(central, w - 2.5f, root(absolute(w)) - 3);
    FOR(k, 9) factor = factor * w + where(central, ZERO + middle[k], ZERO + ends[k]);
    return factor * x;
}

/* out[o] += gain · Σᵢ matrix[o·down + i·across] · in[i]. Several rows at a time share the loads. */
INLINE void multiply_rows(Row *out, const int rows, const float *matrix, int64_t down, int64_t across, const Row *in,
                          int64_t ins, float gain) {
    Row totals[ROWS];
    FOR(o, rows) EACH totals[o][v] = ZERO;
    FOR(i, ins) FOR(o, rows) EACH totals[o][v] += matrix[o * down + i * across] * in[i][v];
    FOR(o, rows) EACH out[o][v] += gain * totals[o][v];
}

static void multiply(Row *out, int64_t outs, const float *matrix, int64_t down, int64_t across, const Row *in,
                     int64_t ins, float gain) {
    int64_t o = 0;
    for (; o + ROWS <= outs; o += ROWS) multiply_rows(out + o, ROWS, matrix + o * down, down, across, in, ins, gain);
    for (; o + 2 <= outs; o += 2) multiply_rows(out + o, 2, matrix + o * down, down, across, in, ins, gain);
    if (o < outs) multiply_rows(out + o, 1, matrix + o * down, down, across, in, ins, gain);
}

static void affine(Row *out, int64_t outs, const float *bias, const float *matrix, const Row *in, int64_t ins,
                   float gain) {
    FOR(o, outs) EACH out[o][v] = ZERO + (bias ? bias[o] : 0);
    multiply(out, outs, matrix, ins, 1, in, ins, gain);
}

/* The gradient of `affine` in its matrix and its bias, with the lanes still apart. */
static void accumulate(Real *matrix, Real *bias, const Row *out, int64_t outs, const Row *in, int64_t ins, float gain) {
    FOR(o, outs) {
        Row own;
        EACH own[v] = gain * out[o][v];
        if (bias) EACH bias[o] += out[o][v];
        FOR(i, ins) {
            Real total = matrix[o * ins + i];
            EACH total += own[v] * in[i][v];
            matrix[o * ins + i] = total;
        }
    }
}

/* Of the location, and of the log-scale. */
INLINE Row *regressors(const Site *s, int64_t which) { return which && s->model->levelled ? s->clipped : s->features; }

/* The coordinates that a guess is made from. */
#define FOR_SOURCES(m, i)                                                                                              \
    for (int64_t k = 0, source, last = m->sources ? m->source_counts[i] : i;                                           \
         k < last && (source = m->sources ? m->sources[i * m->guessed + k] : k, 1); k++)

static void select_site(Site *s, int64_t index) {
    s->index = index;
    FOR(part, PARTS) s->parts[part] = s->model->parts[part] + index * s->lengths[part];
}

/* The coordinates in staple `k`, each with its sign. */
#define FOR_MEMBERS(m, i, k)                                                                                           \
    for (int64_t j = 0, row, sign;                                                                                     \
         j < m->members && (row = m->sources[(i * (m->guessed / 2) + k) * m->members + j]) < 2 * m->size &&            \
         (sign = row < m->size ? 1 : -1, row -= row < m->size ? 0 : m->size, 1); j++)

/* Multiplies vector `v` of a complex row by x + iy. */
INLINE void turn(Row *z, int v, Real x, Real y) {
    Real real = z[0][v] * x - z[1][v] * y;
    z[1][v] = z[0][v] * y + z[1][v] * x, z[0][v] = real;
}

/* G, and the inputs of a network that has staples. */
static void sum_staples(Site *s, const float *table, int64_t sample) {
    const Model *m = s->model;
    int64_t i = s->index, count = m->source_counts[i] / 2;
    const float *w = s->parts[GUESS];
    Row x, y;
    EACH x[v] = ZERO + 1e-6f, y[v] = ZERO;
    FOR(k, count) {
        Row *e = s->staples[k];
        EACH e[0][v] = ZERO + 1, e[1][v] = ZERO;
        FOR_MEMBERS(m, i, k)
            EACH turn(e, v, at(table, m, row, sample)[v], (float)sign * at(table, m, m->size + row, sample)[v]);
        EACH x[v] += w[2 * k] * e[0][v] - w[2 * k + 1] * e[1][v], y[v] += w[2 * k] * e[1][v] + w[2 * k + 1] * e[0][v];
    }
    memset(s->raw, 0, s->own * sizeof(Row));
    EACH {
        s->modulus[v] = root(x[v] * x[v] + y[v] * y[v]), s->direction[v] = argument(x[v], y[v]);
        s->raw[s->own - 1][v] = logarithm(1 + s->modulus[v]);
        x[v] /= s->modulus[v], y[v] /= -s->modulus[v];
    }
    FOR(k, count) EACH {
        turn(s->staples[k], v, x[v], y[v]);
        if (2 * k + 1 >= m->inputs) continue;
        s->raw[2 * k][v] = s->staples[k][0][v], s->raw[2 * k + 1][v] = s->staples[k][1][v];
        turn(s->raw + 2 * k, v, ZERO + w[2 * k], ZERO + w[2 * k + 1]);
    }
    FOR(k, s->own) EACH s->raw[k][v] -= m->means[i * s->own + k];
}

/* From the gradient in those inputs, which `raw` holds, and in G's direction, to that in the weights and the table. */
static void back_to_staples(Site *s, Row in_direction, Real *in_weights, const float *table, float *in_table,
                            int64_t sample) {
    const Model *m = s->model;
    int64_t i = s->index, count = m->source_counts[i] / 2, seen = count < m->inputs / 2 ? count : m->inputs / 2;
    const float *w = s->parts[GUESS];
    Row in_sum[2], in[2], in_phase;
    FOR(k, seen) EACH {
        Row *e = s->staples[k];
        in_direction[v] += s->raw[2 * k][v] * (w[2 * k] * e[1][v] + w[2 * k + 1] * e[0][v]) -
                           s->raw[2 * k + 1][v] * (w[2 * k] * e[0][v] - w[2 * k + 1] * e[1][v]);
    }
    EACH in_sum[0][v] = s->raw[s->own - 1][v] / (1 + s->modulus[v]), in_sum[1][v] = in_direction[v] / s->modulus[v];
    FOR(k, count) {
        EACH {
            FOR(part, 2) in[part][v] = in_sum[part][v] + (k < seen ? s->raw[2 * k + part][v] : ZERO);
            turn(in, v, s->staples[k][0][v], -s->staples[k][1][v]);
            if (in_weights) in_weights[2 * k] += in[0][v], in_weights[2 * k + 1] += in[1][v];
            in_phase[v] = w[2 * k] * in[1][v] - w[2 * k + 1] * in[0][v];
        }
        if (in_table) FOR_MEMBERS(m, i, k) EACH {
            at(in_table, m, row, sample)[v] -= (float)sign * in_phase[v] * at(table, m, m->size + row, sample)[v];
            at(in_table, m, m->size + row, sample)[v] += (float)sign * in_phase[v] * at(table, m, row, sample)[v];
        }
    }
}

/* The location and log-scale; and in `outputs` the logits, means and log-SDs, before they are clamped. */
static void heads(Site *s, const float *table, int64_t sample) {
    const Model *m = s->model;
    int64_t i = s->index, own = s->own;
    if (m->members) sum_staples(s, table, sample);
    else FOR(k, m->inputs)
        EACH s->raw[k][v] = at(table, m, m->parents[i * m->inputs + k], sample)[v] - m->means[i * own + k];
    if (m->guessed && !m->members) {
        Row guess = {0};
        FOR_SOURCES(m, i) EACH guess[v] += s->parts[GUESS][k] * at(table, m, source, sample)[v];
        EACH s->raw[own - 1][v] = guess[v] - m->means[i * own + own - 1];
    }
    affine(s->features, own, NULL, m->whitening + i * own * own, s->raw, own, 1);
    FOR(k, own) EACH {
        Real whitened = s->features[k][v] = clamp(s->features[k][v], -1e4f, 1e4f);
        if (m->tame) whitened = clamp(whitened, -TAME, TAME);
        s->features[own + k][v] = 0.4f * (whitened * whitened - 1);
    }
    Real beyond = ZERO;
    FOR(k, 2 * own) EACH {
        s->clipped[k][v] = clamp(s->features[k][v], -FAR, FAR);
        beyond += absolute(s->features[k][v] - s->clipped[k][v]);
    }
    if (m->levelled && sum(beyond) > 0) FOR(k, 2 * own)
        EACH s->clipped[k][v] *= 1 + 3 / FAR * logarithm(larger(absolute(s->features[k][v]) / FAR, ZERO + 1));
    float skip[4 * own];
    FOR(k, 4 * own) skip[k] = s->parts[SKIP][k] * m->reach[i * 4 * own + k];
    FOR(o, 2) affine(s->regressed + o, 1, s->parts[SKIP_BIAS] + o, skip + o * 2 * own, regressors(s, o), 2 * own, 1);
    EACH s->location[v] = m->unit[i] * m->pace[i] * s->regressed[0][v] + s->direction[v];
    if (m->rippled) EACH {
        Real phase = ZERO;
        if (m->period[i] > 0) {
            Real turns = (s->location[v] - m->well[i]) / m->period[i];
            phase = UNIFORM * (turns - nearest(turns));
            s->location[v] = m->well[i] + m->period[i] * nearest(turns);
        }
        s->clipped[2 * own][v] = phase, s->clipped[2 * own + 1][v] = 0.4f * phase * phase;
    }
    affine(s->hidden, m->width, s->parts[FIRST_BIAS], s->parts[FIRST], s->clipped, s->near, 1);
    FOR(k, m->width) EACH s->hidden[k][v] *= s->gates[k][v] = 1 / (1 + exponential(-s->hidden[k][v]));
    affine(s->outputs, s->heads, s->parts[LAST_BIAS], s->parts[LAST], s->hidden, m->width, 0.4f);
    multiply(s->outputs + 2, m->components, s->parts[ODDS], s->near, 1, s->clipped, s->near, 2);
    Real log_unit = logarithm(ZERO + m->unit[i]);
    EACH {
        Real log_scale = clamp(s->regressed[1][v], -20, 20) + log_unit;
        s->first_scale[v] = exponential(log_scale);
        s->location[v] += s->first_scale[v] * s->outputs[0][v];
        s->log_scale[v] = log_scale + clamp(s->outputs[1][v], -8, 8);
    }
    FOR(k, m->components) EACH {
        s->weights[k][v] = exponential(clamp(s->outputs[2 + k][v], -20, 20));
        s->sharpness[k][v] = exponential(-clamp(s->outputs[2 + 2 * m->components + k][v], -7, 3));
    }
}

/* ln q of vector `v` of the tile. */
INLINE Real conditional(Site *s, int v, Real value) {
    const Model *m = s->model;
    int64_t count = m->components, angular = m->angular[s->index];
    Row *means = s->outputs + 2 + count;
    Real shrink = exponential(-s->log_scale[v]), z = clamp((value - s->location[v]) * shrink, -1e9f, 1e9f);
    Real period = TURN * shrink, spread = 1 / (8 + z * z), mixture = ZERO, total = ZERO;
    FOR(k, count) {
        Real gap = z - means[k][v], height = s->weights[k][v] * s->sharpness[k][v];
        if (angular) {
            gap -= period * nearest(gap / period);
            height /= s->cuts[k][v] = error_function(clamp(period * s->sharpness[k][v] * 0.353553391f, 0, 5));
        }
        s->gaps[k][v] = gap = clamp(gap * s->sharpness[k][v], -12, 12);
        mixture += s->terms[k][v] = height * exponential(-0.5f * gap * gap);
        total += s->weights[k][v];
    }
    float heavy = m->tails[s->index], light = (1 - heavy) * 0.398942280f;
    Real tail = heavy * (angular ? 1 / period : 4 * spread * root(spread)), density = (mixture /= total) * light + tail;
    s->shrink[v] = shrink, s->z[v] = z, s->total[v] = total, s->tail[v] = tail;
    s->mixture[v] = mixture, s->density[v] = density;
    return logarithm(density) - s->log_scale[v] + (density - density); /* The last keeps a NaN. */
}

/* Takes a gradient in the final location and log-scale, and in the components, back through their clamps. */
INLINE void finish(const Site *s, int v, Row *in, Real in_location, Real in_scale) {
    int64_t count = s->model->components;
    FOR(k, count) {
        in[2 + k][v] = within(s->outputs[2 + k][v], -20, 20, in[2 + k][v]);
        in[2 + 2 * count + k][v] = within(s->outputs[2 + 2 * count + k][v], -7, 3, in[2 + 2 * count + k][v]);
    }
    in[0][v] = in_location * s->first_scale[v], in[1][v] = within(s->outputs[1][v], -8, 8, in_scale);
    in[s->heads + IN_LOCATION][v] = in_location;
    in[s->heads + IN_SCALE][v] = within(s->regressed[1][v], -20, 20, in_scale + in[0][v] * s->outputs[0][v]);
}

/* The derivative of an angular component's uncut mass in the logarithm of its sharpness. */
INLINE Real cut_slope(const Site *s, int v, int64_t k) {
    Real t = clamp(TURN * s->shrink[v] * s->sharpness[k][v] * 0.353553391f, 0, 5);
    return 1.12837917f * t * exponential(-t * t);
}

/* After `conditional`: the gradient of upstream·ln q in the heads. That in the value is returned. */
INLINE Real slopes(const Site *s, int v, Real upstream, Row *in) {
    const Model *m = s->model;
    int64_t count = m->components, angular = m->angular[s->index];
    Real z = s->z[v], period = TURN * s->shrink[v], of_tail = upstream * s->tail[v] / s->density[v];
    Real each = upstream * (1 - m->tails[s->index]) * 0.398942280f / (s->density[v] * s->total[v]);
    Real in_z = angular ? ZERO : -3 * of_tail * z / (8 + z * z), in_scale = (angular ? of_tail : ZERO) - upstream;
    FOR(k, count) {
        Real term = each * s->terms[k][v], gap = s->gaps[k][v], in_mean = term * gap * s->sharpness[k][v];
        Real in_sd = term * (gap * gap - 1);
        if (angular) {
            Real of_cut = term * cut_slope(s, v, k) / s->cuts[k][v];
            Real turns = nearest((z - s->outputs[2 + count + k][v]) / period);
            in_sd += of_cut, in_scale += of_cut - in_mean * period * turns;
        }
        in_z -= in[2 + count + k][v] = in_mean;
        in[2 + k][v] = term - each * s->mixture[v] * s->weights[k][v], in[2 + 2 * count + k][v] = in_sd;
    }
    in_z = where(absolute(z) < 1e9f, in_z, ZERO);
    finish(s, v, in, -in_z * s->shrink[v], in_scale - in_z * z);
    return in_z * s->shrink[v];
}

/* After `conditional`: how the value moves with each head while its quantile F stays the same, −(∂F/∂head)/q.
 * Between far components that grows without bound, so it is limited to two scales.
 *
 * On a circle, a flux that is the same all round leaves q as it is, and only adds noise, which the limits turn into a
 * drift. So a moving component leaves its lowest density behind, and mass between components takes the short way.
 */
INLINE void velocities(const Site *s, int v, Row *in) {
    const Model *m = s->model;
    int64_t count = m->components, angular = m->angular[s->index];
    Real scale = 1 / s->shrink[v], z = s->z[v], below = ZERO;
    Real each = (1 - m->tails[s->index]) * scale / (s->density[v] * s->total[v]);
    Real in_scale = angular ? ZERO : z * scale, in_location = angular ? ZERO : ZERO + 1;
    FOR(k, count) {
        Real gap = s->gaps[k][v], mean = s->outputs[2 + count + k][v], half = error_function(absolute(gap) * ROOT_HALF);
        Real in_mean = 0.398942280f * each * s->terms[k][v], in_sd = in_mean * gap / s->sharpness[k][v];
        half *= where(gap < 0, ZERO - 0.5f, ZERO + 0.5f);
        if (angular) {
            half /= s->cuts[k][v];
            in_sd -= each * s->weights[k][v] * half * cut_slope(s, v, k) / s->cuts[k][v];
            Real edge = smaller(TURN / 2 * s->shrink[v] * s->sharpness[k][v], ZERO + 12);
            in_mean *= 1 - exponential(smaller(gap * gap - edge * edge, ZERO) / 2);
            half += nearest((z - mean) * scale / TURN) + nearest(mean * scale / TURN);
            in_scale += in_sd + in_mean * mean, in_location += in_mean * s->shrink[v];
        }
        in[2 + k][v] = half, in[2 + count + k][v] = in_mean, in[2 + 2 * count + k][v] = in_sd;
        below += s->weights[k][v] * half;
    }
    below /= s->total[v];
    FOR(k, count) {
        Real flux = each * s->weights[k][v] * (below - in[2 + k][v]);
        in[2 + k][v] = smaller(larger(flux, -2 * scale), 2 * scale);
    }
    finish(s, v, in, in_location, in_scale);
}

/* From the gradient `in` the heads to that in the `parts`, if there are any, and in the table, if `in_table`. */
static void back(Site *s, Row *in, Real **parts, const float *table, float *in_table, int64_t sample) {
    const Model *m = s->model;
    int64_t i = s->index, own = s->own, to_inputs = in_table || m->guessed;
    Row in_hidden[m->width], in_near[s->near], in_features[2 * own], *regressed = in + s->heads, in_direction;
    memset(in_hidden, 0, sizeof in_hidden);
    multiply(in_hidden, m->width, s->parts[LAST], 1, m->width, in, s->heads, 0.4f);
    FOR(k, m->width) EACH in_hidden[k][v] *= s->gates[k][v] + s->hidden[k][v] * (1 - s->gates[k][v]);
    if (to_inputs || m->rippled) {
        memset(in_near, 0, sizeof in_near);
        multiply(in_near, s->near, s->parts[FIRST], 1, s->near, in_hidden, m->width, 1);
        multiply(in_near, s->near, s->parts[ODDS], 1, s->near, in + 2, m->components, 2);
    }
    if (m->rippled && m->period[i] > 0) EACH {
        Real in_phase = in_near[2 * own][v] + 0.8f * s->clipped[2 * own][v] * in_near[2 * own + 1][v];
        regressed[IN_LOCATION][v] = in_phase * (UNIFORM / m->period[i]);
    }
    EACH in_direction[v] = regressed[IN_LOCATION][v], regressed[IN_LOCATION][v] *= m->unit[i] * m->pace[i];
    if (parts) {
        accumulate(parts[LAST], parts[LAST_BIAS], in, s->heads, s->hidden, m->width, 0.4f);
        accumulate(parts[ODDS], NULL, in + 2, m->components, s->clipped, s->near, 2);
        accumulate(parts[FIRST], parts[FIRST_BIAS], in_hidden, m->width, s->clipped, s->near, 1);
        FOR(o, 2) accumulate(parts[SKIP] + o * 2 * own, parts[SKIP_BIAS] + o, regressed + o, 1, regressors(s, o),
                             2 * own, 1);
    }
    if (!to_inputs) return;
    FOR(k, 2 * own) EACH {
        const float *skip = s->parts[SKIP] + k, *reach = m->reach + 4 * i * own + k;
        Real size = absolute(s->features[k][v]), slope = where(size > FAR, 3.f * m->levelled / size, ZERO + 1);
        Real of_scale = skip[2 * own] * reach[2 * own] * regressed[IN_SCALE][v] * (m->levelled ? slope : ZERO + 1);
        in_features[k][v] = slope * in_near[k][v] + *skip * *reach * regressed[IN_LOCATION][v] + of_scale;
    }
    FOR(k, own) EACH {
        Real whitened = s->features[k][v];
        Real of_square = 0.8f * whitened * in_features[own + k][v];
        in_features[k][v] += m->tame ? within(whitened, -TAME, TAME, of_square) : of_square;
        in_features[k][v] = within(whitened, -9999, 9999, in_features[k][v]);
        s->raw[k][v] = ZERO;
    }
    multiply(s->raw, own, m->whitening + i * own * own, 1, own, in_features, own, 1);
    if (m->members) return back_to_staples(s, in_direction, parts ? parts[GUESS] : NULL, table, in_table, sample);
    if (in_table) FOR(k, m->inputs) EACH at(in_table, m, m->parents[i * m->inputs + k], sample)[v] += s->raw[k][v];
    if (m->guessed && in_table)
        FOR_SOURCES(m, i) EACH at(in_table, m, source, sample)[v] += s->parts[GUESS][k] * s->raw[own - 1][v];
    if (m->guessed && parts)
        FOR_SOURCES(m, i) EACH parts[GUESS][k] += at(table, m, source, sample)[v] * s->raw[own - 1][v];
}

/* One value for vector `v` of the tile, from two uniform numbers. A fraction `wander` takes any component alike.
 * Where `pick` is negative, `level` is the value itself.
 */
INLINE Real drawn(Site *s, int v, Real pick, Real level, float wander) {
    const Model *m = s->model;
    float heavy = m->tails[s->index];
    Real total = ZERO, below = ZERO, mean = ZERO, sharpness = ZERO, scale = exponential(s->log_scale[v]);
    FOR(k, m->components) total += s->weights[k][v];
    FOR(k, m->components) {
        Mask reached = k ? below < (pick - heavy) / (1 - heavy) * total : ZERO == 0;
        mean = where(reached, s->outputs[2 + m->components + k][v], mean);
        sharpness = where(reached, s->sharpness[k][v], sharpness);
        below += (1 - wander) * s->weights[k][v] + wander / m->components * total;
    }
    Real given = level;
    level = 2 * level - 1 + 0x1p-24f;
    int angular = m->angular[s->index];
    Real tail = angular ? PI * level / scale : level * root(8 / ((1 - level) * (1 + level)));
    if (angular) level *= error_function(clamp(TURN * 0.353553391f * sharpness / scale, 0, 5));
    Real z = where(pick < heavy, tail, mean + 1.41421356f * inverse_error_function(level) / sharpness);
    return where(pick < 0, given, clamp(s->location[v] + scale * z, -1e15f, 1e15f));
}

/* After `conditional`: replaces two uniform numbers by a pick, and a level from −1 to 1, that `drawn` turns into z. */
INLINE void undrawn(Site *s, int v, Real *pick, Real *level) {
    const Model *m = s->model;
    float heavy = m->tails[s->index];
    int angular = m->angular[s->index];
    Real share = (1 - heavy) / s->total[v], aim = s->tail[v], below = s->tail[v], top = ZERO + heavy;
    FOR(k, m->components) aim += 0.398942280f * share * s->terms[k][v];
    aim *= *pick;
    Real chosen = heavy * (1 - *level), gap = ZERO, cut = ZERO + 1, z = s->z[v];
    FOR(k, m->components) {
        Mask reached = below < aim;
        below += 0.398942280f * share * s->terms[k][v], top += share * s->weights[k][v];
        chosen = where(reached, top - *level * share * s->weights[k][v], chosen);
        gap = where(reached, s->gaps[k][v], gap);
        if (angular) cut = where(reached, s->cuts[k][v], cut);
    }
    Real turns = z * exponential(s->log_scale[v]) / TURN, size = error_function(absolute(gap) * ROOT_HALF) / cut;
    Real tail = angular ? 2 * (turns - nearest(turns)) : z / root(8 + z * z);
    *pick = chosen, *level = where(s->tail[v] < aim, where(gap < 0, -size, size), tail);
}

/* Underflow is common in a mixture, and subnormal numbers are slow. */
#ifdef __SSE__
#define FLUSH_UNDERFLOW unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define RESTORE_UNDERFLOW __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_UNDERFLOW
#define RESTORE_UNDERFLOW
#endif

#define OPEN_SITE(s, m)                                                                                                \
    int64_t own = m->inputs + (m->guessed > 0), near = 2 * own + 2 * m->rippled, parts = m->components;                \
    int64_t heads_ = 2 + 3 * parts;                                                                                    \
    Row raw[own], features[2 * own], clipped[near], regressed[2], gates[m->width], hidden[m->width], outputs[heads_];  \
    Row weights[parts], sharpness[parts], terms[parts], gaps[parts], cuts[parts], staples[m->guessed / 2 + 1][2];      \
    Site s = {m, 0, own, near, heads_,                                                                                 \
              {m->width * near, m->width, heads_ * m->width, heads_, 4 * own, 2, parts * near, m->guessed},            \
              {0}, raw, features, clipped, regressed, gates, hidden, outputs, weights, sharpness, terms, gaps, cuts,   \
              staples};                                                                                                \
    FLUSH_UNDERFLOW

/* Adds ln q to `log_q`, (count,). With `noise`, (2, size, count), it first draws `values`, and fills the `table`.
 * A value is then the coordinate itself; otherwise an angle is measured from its anchor.
 *
 * It works on the samples from `first` to before `last`. These and `count` are multiples of TILE.
 */
void forward(const Model *m, float *table, float *values, const float *noise, double *log_q, int64_t first,
             int64_t last, float wander) {
    OPEN_SITE(s, m);
    FOR(i, m->size) {
        select_site(&s, i);
        for (int64_t sample = first; sample < last; sample += TILE) {
            heads(&s, table, sample);
            Real *value = at(values, m, i, sample);
            if (noise) EACH value[v] = drawn(&s, v, at(noise, m, i, sample)[v], at(noise, m, m->size + i, sample)[v], wander);
            EACH {
                Real term = conditional(&s, v, value[v]);
                FOR(lane, LANES) log_q[sample + v * LANES + lane] += term[lane];
            }
            if (noise && !m->angular[i]) EACH at(table, m, i, sample)[v] = value[v];
            if (noise && m->angular[i]) EACH {
                if (m->anchor[i] < m->size) value[v] += at(values, m, m->anchor[i], sample)[v];
                value[v] -= TURN * nearest(value[v] / TURN);
                at(table, m, i, sample)[v] = sine(PI / 2 - absolute(value[v]));
                at(table, m, m->size + i, sample)[v] = sine(value[v]);
            }
        }
    }
    RESTORE_UNDERFLOW;
}

/* Replaces uniform `noise` as `undrawn` does. */
void invert(const Model *m, const float *table, const float *values, float *noise) {
    OPEN_SITE(s, m);
    FOR(i, m->size) {
        select_site(&s, i);
        for (int64_t sample = 0; sample < m->count; sample += TILE) {
            heads(&s, table, sample);
            EACH conditional(&s, v, at(values, m, i, sample)[v]);
            EACH undrawn(&s, v, at(noise, m, i, sample) + v, at(noise, m, m->size + i, sample) + v);
        }
    }
    RESTORE_UNDERFLOW;
}

/* One coordinate's gradient in its trained numbers, with the lanes still apart. */
#define OPEN_SUMS(s)                                                                                                   \
    int64_t length = 0;                                                                                                \
    FOR(part, PARTS) length += s.lengths[part];                                                                        \
    length += -length & (LANES - 1);                                                                                   \
    Real sums[length] __attribute__((aligned(64))), *of_part[PARTS] = {sums};                                          \
    FOR(part, PARTS - 1) of_part[part + 1] = of_part[part] + s.lengths[part]

static void store(const Site *s, Real *sums, int64_t length, float **in_parts) {
    const float *totals = sum_each(sums, length), *reach = s->model->reach + s->index * s->lengths[SKIP];
    FOR(part, PARTS) {
        memcpy(in_parts[part] + s->index * s->lengths[part], totals, s->lengths[part] * sizeof *totals);
        totals += s->lengths[part];
    }
    FOR(k, s->lengths[SKIP]) in_parts[SKIP][s->index * s->lengths[SKIP] + k] *= reach[k];
}

/* The gradient of Σ upstream·ln q. It is written to `in_parts`, and added to `in_table` and `in_values`, if given. */
void backward(const Model *m, const float *table, const float *values, const float *upstream, float **in_parts,
              float *in_table, float *in_values) {
    OPEN_SITE(s, m);
    OPEN_SUMS(s);
    Row in[heads_ + MORE_HEADS];
    FOR(i, m->size) {
        select_site(&s, i);
        if (in_parts) memset(sums, 0, sizeof sums);
        for (int64_t sample = 0; sample < m->count; sample += TILE) {
            heads(&s, table, sample);
            EACH {
                conditional(&s, v, at(values, m, i, sample)[v]);
                Real in_value = slopes(&s, v, at(upstream, m, 0, sample)[v], in);
                if (in_values) at(in_values, m, i, sample)[v] += in_value;
            }
            back(&s, in, in_parts ? of_part : NULL, table, in_table, sample);
        }
        if (in_parts) store(&s, sums, length, in_parts);
    }
    RESTORE_UNDERFLOW;
}

/* Residual forces are in units of one over the conditional's scale. Each counts for at most LARGEST in their mean over
 * a tile, and elsewhere for at most that plus OUTLIER times the mean. The gains are weighted by the same mean.
 */
static const float LARGEST = 0.5f, OUTLIER = 6.f;

/* The gradient of `PathGradient.loss`, in `in_parts`. Returns the mean size of the residual forces.
 *
 * `forces`, (size, count), holds ∇ ln p at first, and `in_table` zeros. Going backwards, each coordinate's force
 * becomes the derivative of ln(p/q) as the later coordinates follow it at fixed quantiles, or 0 if it was NaN. The
 * heavy tails have been drawn `bolder` times too often, which a coordinate's own gradient allows for.
 *
 * A `fading` below 1 steadies angles without staples. One that turns takes all later ones along, so their residuals'
 * noise would add up; each passes on only that part of its own. Its scale gets no gradient: beyond a turn that hardly
 * changes the density, and would run away. The components' widths still learn. q = p stays a fixed point.
 */
double along_paths(const Model *m, const float *table, const float *values, float *forces, float *in_table,
                   const float *gains, float **in_parts, float bolder, float fading) {
    OPEN_SITE(s, m);
    OPEN_SUMS(s);
    Row in[heads_ + MORE_HEADS], moves[heads_ + MORE_HEADS], force, own_force, odds[parts];
    double misfit = 0;
    for (int64_t i = m->size - 1; i >= 0; i--) {
        select_site(&s, i);
        memset(sums, 0, sizeof sums);
        int plain_angle = m->angular[i] && !m->members && fading < 1;
        for (int64_t sample = 0; sample < m->count; sample += TILE) {
            Real sizes = ZERO;
            heads(&s, table, sample);
            EACH {
                Real value = at(values, m, i, sample)[v], later = at(in_table, m, i, sample)[v];
                if (m->angular[i]) {
                    later = at(in_table, m, m->size + i, sample)[v] * at(table, m, i, sample)[v] -
                            later * at(table, m, m->size + i, sample)[v];
                }
                conditional(&s, v, value);
                velocities(&s, v, moves);
                own_force[v] = slopes(&s, v, ZERO - 1, in);
                FOR(k, m->components) odds[k][v] = in[2 + k][v];
                Real residual = (at(forces, m, i, sample)[v] + later + own_force[v]) / s.shrink[v];
                force[v] = where(residual == residual, residual, ZERO);
                sizes += smaller(absolute(force[v]), ZERO + LARGEST);
            }
            float usual = sum(sizes) / TILE, most = OUTLIER * usual + LARGEST;
            EACH {
                Real residual = force[v] = clamp(force[v], -most, most) * s.shrink[v];
                at(forces, m, i, sample)[v] = residual;
                if (plain_angle) residual *= fading;
                if (m->anchor[i] < m->size) at(forces, m, m->anchor[i], sample)[v] += residual - own_force[v];
                FOR(k, heads_ + MORE_HEADS) in[k][v] += residual * moves[k][v];
            }
            back(&s, in, NULL, table, in_table, sample);
            EACH {
                Real farthest = ZERO + FAR; /* A draw that has run away must not rule the regression. */
                FOR(k, own) farthest = larger(absolute(s.features[k][v]), farthest);
                force[v] *= FAR / farthest / (1 + (bolder - 1) * s.tail[v] / s.density[v]);
            }
            FOR(k, heads_ + MORE_HEADS) EACH moves[k][v] *= -force[v];
            if (plain_angle) EACH moves[1][v] = moves[heads_ + IN_SCALE][v] = ZERO;
            FOR(k, m->components) EACH moves[2 + k][v] += usual * at(gains, m, 0, sample)[v] * odds[k][v];
            back(&s, moves, of_part, table, NULL, sample);
            misfit += usual;
        }
        store(&s, sums, length, in_parts);
    }
    RESTORE_UNDERFLOW;
    return misfit * TILE / (m->count * m->size);
}
