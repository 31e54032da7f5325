/* The conditionals of autoregressive.py: their density, its gradient, and draws. That file has the formulas.
 *
 * One coordinate is worked on at a time, for a tile of samples, so that its network stays in the cache.
 */
#include "vectors.h"

#define VECTORS 4
#define TILE (VECTORS * LANES)
#define BLOCK (16 * TILE) /* Samples whose rows of the table stay in the cache. */
#define EACH for (int v = 0; v < VECTORS; v++)
#define FOR(index, count) for (int64_t index = 0; index < (count); index++)
typedef Real Row[VECTORS] __attribute__((aligned(64)));

/* A coordinate's trained numbers. The last is its row of the dense guesses. */
enum { FIRST, FIRST_BIAS, LAST, LAST_BIAS, SKIP, SKIP_BIAS, ODDS, GUESS, PARTS };
typedef struct {
    int64_t size, inputs, width, components, dense, rippled, levelled, count;
    float *parts[PARTS];
    const int64_t *parents, *anchor;
    const uint8_t *angular;
    const float *means, *whitening, *unit, *pace, *tails, *reach, *period, *well;
} Model;

/* One coordinate's network, and its values for one tile. */
typedef struct {
    const Model *model;
    int64_t index, own, near, heads, lengths[PARTS]; /* The numbers of its inputs, features and outputs. */
    const float *parts[PARTS];
    Row *raw, *features, *clipped, *regressed, *gates, *hidden, *outputs, *weights, *sharpness, *terms, *gaps, *cuts;
    Row log_scale, first_scale, location, z, total, tail;
} Site;

static const float TURN = 6.28318530717959f, FAR = 8.f, UNIFORM = 3.46410162f;

INLINE Real within(Real a, float low, float high, Real gradient) {
    return where((a >= low) & (a <= high), gradient, ZERO);
}
INLINE Real nearest(Real a) { return where(absolute(a) < 4e6f, a + 12582912.f - 12582912.f, a); }
INLINE Real *at(const float *table, const Model *m, int64_t row, int64_t sample) {
    return (Real *)(table + row * m->count + sample);
}
INLINE float sum(Real a) { return ((a[0] + a[4]) + (a[1] + a[5])) + ((a[2] + a[6]) + (a[3] + a[7])); }

/* For |a| ≤ π. */
INLINE Real sine(Real a) {
    a = where(a > PI / 2, PI - a, where(a < -PI / 2, -PI - a, a));
    Real s = a * a;
    return a * (1 - s * (1.f / 6 - s * (1.f / 120 - s * (1.f / 5040 - s * (1.f / 362880 - s * (1.f / 39916800))))));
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

/* out[o] += gain · Σᵢ matrix[o·down + i·across] · in[i]. Two rows at a time share the loads. */
static void multiply(Row *out, int64_t outs, const float *matrix, int64_t down, int64_t across, const Row *in,
                     int64_t ins, float gain) {
    for (int64_t o = 0; o < outs; o += 2) {
        const float *one = matrix + o * down, *other = o + 1 < outs ? one + down : one;
        Row first = {0}, second = {0};
        FOR(i, ins) EACH first[v] += one[i * across] * in[i][v], second[v] += other[i * across] * in[i][v];
        EACH out[o][v] += gain * first[v];
        if (o + 1 < outs) EACH out[o + 1][v] += gain * second[v];
    }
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

static void select_site(Site *s, int64_t index) {
    s->index = index;
    FOR(part, PARTS) s->parts[part] = s->model->parts[part] + index * s->lengths[part];
}

/* The location and log-scale; and in `outputs` the logits, means and log-SDs, before they are clamped. */
static void heads(Site *s, const float *table, int64_t sample) {
    const Model *m = s->model;
    int64_t i = s->index, own = s->own;
    FOR(k, m->inputs)
        EACH s->raw[k][v] = at(table, m, m->parents[i * m->inputs + k], sample)[v] - m->means[i * own + k];
    if (m->dense) {
        Row guess = {0};
        FOR(k, i) EACH guess[v] += s->parts[GUESS][k] * at(table, m, k, sample)[v];
        EACH s->raw[own - 1][v] = guess[v] - m->means[i * own + own - 1];
    }
    affine(s->features, own, NULL, m->whitening + i * own * own, s->raw, own, 1);
    FOR(k, own) EACH {
        Real whitened = s->features[k][v] = clamp(s->features[k][v], -1e4f, 1e4f);
        s->features[own + k][v] = 0.4f * (whitened * whitened - 1);
    }
    FOR(k, 2 * own) {
        Real beyond = ZERO;
        EACH s->clipped[k][v] = clamp(s->features[k][v], -FAR, FAR);
        EACH beyond += absolute(s->features[k][v] - s->clipped[k][v]);
        if (m->levelled && sum(beyond) > 0)
            EACH s->clipped[k][v] *= 1 + 3 / FAR * logarithm(larger(absolute(s->features[k][v]) / FAR, ZERO + 1));
    }
    float skip[4 * own];
    FOR(k, 4 * own) skip[k] = s->parts[SKIP][k] * m->reach[i * 4 * own + k];
    FOR(o, 2) affine(s->regressed + o, 1, s->parts[SKIP_BIAS] + o, skip + o * 2 * own, regressors(s, o), 2 * own, 1);
    EACH s->location[v] = m->unit[i] * m->pace[i] * s->regressed[0][v];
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

/* ln q of vector `v` of the tile. With `upstream`, its gradient replaces the heads, and that in `value` is returned. */
INLINE Real conditional(Site *s, int v, Real value, const Real *upstream) {
    const Model *m = s->model;
    int64_t count = m->components, angular = m->angular[s->index];
    Row *logits = s->outputs + 2, *means = logits + count, *log_sds = means + count;
    Real shrink = exponential(-s->log_scale[v]), far = (value - s->location[v]) * shrink, z = clamp(far, -1e9f, 1e9f);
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
    s->z[v] = z, s->total[v] = total, s->tail[v] = tail;
    if (!upstream) return logarithm(density) - s->log_scale[v] + (density - density); /* The last keeps a NaN. */
    Real each = *upstream * light / (density * total), of_tail = *upstream * tail / density;
    Real in_z = angular ? ZERO : -3 * of_tail * z * spread, in_scale = (angular ? of_tail : ZERO) - *upstream;
    FOR(k, count) {
        Real term = each * s->terms[k][v], gap = s->gaps[k][v], in_mean = term * gap * s->sharpness[k][v];
        Real in_sd = term * (gap * gap - 1);
        if (angular) {
            Real t = clamp(period * s->sharpness[k][v] * 0.353553391f, 0, 5);
            Real of_cut = term * 1.12837917f * t * exponential(-t * t) / s->cuts[k][v];
            in_sd += of_cut, in_scale += of_cut - in_mean * period * nearest((z - means[k][v]) / period);
        }
        in_z -= means[k][v] = in_mean;
        logits[k][v] = within(logits[k][v], -20, 20, term - each * mixture * s->weights[k][v]);
        log_sds[k][v] = within(log_sds[k][v], -7, 3, in_sd);
    }
    in_z = within(far, -1e9f, 1e9f, in_z), in_scale -= in_z * z, s->location[v] = -in_z * shrink;
    Real in_shift = s->location[v] * s->first_scale[v];
    s->regressed[1][v] = within(s->regressed[1][v], -20, 20, in_scale + in_shift * s->outputs[0][v]);
    s->outputs[0][v] = in_shift, s->outputs[1][v] = within(s->outputs[1][v], -8, 8, in_scale);
    return in_z * shrink;
}

/* From the gradient in the heads to that in the `parts`, if there are any, and in the table, if `in_table`. */
static void back(Site *s, Real **parts, const float *table, float *in_table, int64_t sample) {
    const Model *m = s->model;
    int64_t i = s->index, own = s->own, to_inputs = in_table || m->dense;
    Row in_hidden[m->width], in_near[s->near], in_features[2 * own];
    memset(in_hidden, 0, sizeof in_hidden);
    multiply(in_hidden, m->width, s->parts[LAST], 1, m->width, s->outputs, s->heads, 0.4f);
    FOR(k, m->width) EACH in_hidden[k][v] *= s->gates[k][v] + s->hidden[k][v] * (1 - s->gates[k][v]);
    if (to_inputs || m->rippled) {
        memset(in_near, 0, sizeof in_near);
        multiply(in_near, s->near, s->parts[FIRST], 1, s->near, in_hidden, m->width, 1);
        multiply(in_near, s->near, s->parts[ODDS], 1, s->near, s->outputs + 2, m->components, 2);
    }
    if (m->rippled && m->period[i] > 0) EACH {
        Real in_phase = in_near[2 * own][v] + 0.8f * s->clipped[2 * own][v] * in_near[2 * own + 1][v];
        s->location[v] = in_phase * (UNIFORM / m->period[i]);
    }
    EACH s->regressed[0][v] = m->unit[i] * m->pace[i] * s->location[v];
    if (parts) {
        accumulate(parts[LAST], parts[LAST_BIAS], s->outputs, s->heads, s->hidden, m->width, 0.4f);
        accumulate(parts[ODDS], NULL, s->outputs + 2, m->components, s->clipped, s->near, 2);
        accumulate(parts[FIRST], parts[FIRST_BIAS], in_hidden, m->width, s->clipped, s->near, 1);
        FOR(o, 2) accumulate(parts[SKIP] + o * 2 * own, parts[SKIP_BIAS] + o, s->regressed + o, 1, regressors(s, o),
                             2 * own, 1);
    }
    if (!to_inputs) return;
    FOR(k, 2 * own) EACH {
        const float *skip = s->parts[SKIP] + k, *reach = m->reach + 4 * i * own + k;
        Real size = absolute(s->features[k][v]), slope = where(size > FAR, 3.f * m->levelled / size, ZERO + 1);
        Real of_scale = skip[2 * own] * reach[2 * own] * s->regressed[1][v] * (m->levelled ? slope : ZERO + 1);
        in_features[k][v] = slope * in_near[k][v] + *skip * *reach * s->regressed[0][v] + of_scale;
    }
    FOR(k, own) EACH {
        Real whitened = s->features[k][v];
        in_features[k][v] += 0.8f * whitened * in_features[own + k][v];
        in_features[k][v] = within(whitened, -9999, 9999, in_features[k][v]);
        s->raw[k][v] = ZERO;
    }
    multiply(s->raw, own, m->whitening + i * own * own, 1, own, in_features, own, 1);
    if (in_table) FOR(k, m->inputs) EACH at(in_table, m, m->parents[i * m->inputs + k], sample)[v] += s->raw[k][v];
    if (m->dense && in_table) FOR(k, i) EACH at(in_table, m, k, sample)[v] += s->parts[GUESS][k] * s->raw[own - 1][v];
    if (m->dense && parts) FOR(k, i) EACH parts[GUESS][k] += at(table, m, k, sample)[v] * s->raw[own - 1][v];
}

/* One value for vector `v` of the tile, from two uniform numbers. */
INLINE Real drawn(Site *s, int v, Real pick, Real level) {
    const Model *m = s->model;
    float heavy = m->tails[s->index];
    Real total = ZERO, below = ZERO, mean = ZERO, sharpness = ZERO, scale = exponential(s->log_scale[v]);
    FOR(k, m->components) total += s->weights[k][v];
    FOR(k, m->components) {
        Mask reached = k ? below < (pick - heavy) / (1 - heavy) * total : ZERO == 0;
        mean = where(reached, s->outputs[2 + m->components + k][v], mean);
        sharpness = where(reached, s->sharpness[k][v], sharpness);
        below += s->weights[k][v];
    }
    level = 2 * level - 1 + 0x1p-24f;
    int angular = m->angular[s->index];
    Real tail = angular ? PI * level / scale : level * root(8 / ((1 - level) * (1 + level)));
    if (angular) level *= error_function(clamp(TURN * 0.353553391f * sharpness / scale, 0, 5));
    Real z = where(pick < heavy, tail, mean + 1.41421356f * inverse_error_function(level) / sharpness);
    return clamp(s->location[v] + scale * z, -1e15f, 1e15f);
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
    Real turns = z * exponential(s->log_scale[v]) / TURN, size = error_function(absolute(gap) * 0.707106781f) / cut;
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
    int64_t own = m->inputs + m->dense, near = 2 * own + 2 * m->rippled, parts = m->components;                        \
    int64_t heads_ = 2 + 3 * parts;                                                                                    \
    Row raw[own], features[2 * own], clipped[near], regressed[2], gates[m->width], hidden[m->width], outputs[heads_];  \
    Row weights[parts], sharpness[parts], terms[parts], gaps[parts], cuts[parts];                                      \
    Site s = {m, 0, own, near, heads_,                                                                                 \
              {m->width * near, m->width, heads_ * m->width, heads_, 4 * own, 2, parts * near, m->dense * m->size},    \
              {0}, raw, features, clipped, regressed, gates, hidden, outputs, weights, sharpness, terms, gaps, cuts};  \
    FLUSH_UNDERFLOW

/* Adds ln q to `log_q`, (count,). With `noise`, (2, size, count), it first draws `values`, and fills the `table`.
 * A value is then the coordinate itself; otherwise an angle is measured from its anchor. `count` is a multiple of TILE.
 */
void forward(const Model *m, float *table, float *values, const float *noise, double *log_q) {
    OPEN_SITE(s, m);
    for (int64_t first = 0; first < m->count; first += BLOCK) FOR(i, m->size) {
        select_site(&s, i);
        for (int64_t sample = first; sample < first + BLOCK && sample < m->count; sample += TILE) {
            heads(&s, table, sample);
            Real *value = at(values, m, i, sample);
            if (noise) EACH value[v] = drawn(&s, v, at(noise, m, i, sample)[v], at(noise, m, m->size + i, sample)[v]);
            EACH {
                Real term = conditional(&s, v, value[v], NULL);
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
            EACH conditional(&s, v, at(values, m, i, sample)[v], NULL);
            EACH undrawn(&s, v, at(noise, m, i, sample) + v, at(noise, m, m->size + i, sample) + v);
        }
    }
    RESTORE_UNDERFLOW;
}

/* The gradient of Σ upstream·ln q. It is written to `in_parts`, and added to `in_table` and `in_values`, if given. */
void backward(const Model *m, const float *table, const float *values, const float *upstream, float **in_parts,
              float *in_table, float *in_values) {
    OPEN_SITE(s, m);
    int64_t length = 0;
    FOR(part, PARTS) length += s.lengths[part];
    Real sums[length] __attribute__((aligned(64))), *of_part[PARTS] = {sums};
    FOR(part, PARTS - 1) of_part[part + 1] = of_part[part] + s.lengths[part];
    FOR(i, m->size) {
        select_site(&s, i);
        if (in_parts) memset(sums, 0, sizeof sums);
        for (int64_t sample = 0; sample < m->count; sample += TILE) {
            heads(&s, table, sample);
            EACH {
                Real in_value = conditional(&s, v, at(values, m, i, sample)[v], at(upstream, m, 0, sample) + v);
                if (in_values) at(in_values, m, i, sample)[v] += in_value;
            }
            back(&s, in_parts ? of_part : NULL, table, in_table, sample);
        }
        if (in_parts) FOR(part, PARTS) FOR(k, s.lengths[part]) {
            float used = part == SKIP ? m->reach[i * 4 * own + k] : 1;
            in_parts[part][i * s.lengths[part] + k] = used * sum(of_part[part][k]);
        }
    }
    RESTORE_UNDERFLOW;
}
