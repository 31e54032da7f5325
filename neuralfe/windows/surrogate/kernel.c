/* A potential of pairs, densities and angles in a periodic cell, and Hamiltonian Monte Carlo on it.
   Positions are float64. Pairs are computed in float32, eight at a time. kernel.py gives the formula. */
#include <math.h>

#include "vectors.h"
#ifdef __AVX2__
#include <immintrin.h>
#endif

#define ORDERS 4   /* Powers of a cosine, from the first. */
#define CHANNELS 16 /* Species times radii, in the angular term. */
#define CROWD 96   /* The most neighbours in that term. With more, the energy is infinite. */
#define HOME 0x808080 /* An image's three whole shifts, each plus 128, in a byte each. */
#define FAR 0xfefefe
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

typedef float Quad __attribute__((vector_size(16), aligned(4)));

typedef struct {
    int bins, radii, angular_radii;
    float reach, bin, floor;
    double spring, uniform;
    const float *table;     /* (kinds, kinds, bins + 1, 4): a cubic in each bin, and zero in the last. */
    const float *radius;    /* (radii,), ascending. */
    const float *quadratic; /* (kinds, kinds, radii, kinds, LANES) */
    const float *angular;   /* (kinds, channels, channels, ORDERS) */
} Potential;

typedef struct {
    int atoms, kinds;
    const int *kind;
    double cell[9], inverse[9];
    const double *sites; /* NULL in a fluid. */
} Cell;

/* Each pair once. An atom's row of `other` and `image`, from `first` to `last`, is padded to whole vectors. */
typedef struct {
    const Cell *cell;
    float edges[9], skin;
    int *first, *last, *other, *image, size;
    double *wraps, *listed_at;
    Quad *places, *gradient; /* Fractional coordinates with the species; and ∂U/∂x. */
    float *axes[3];
    /* The pairs within the largest radius of the densities, in rows that begin at `first_near`. */
    int *first_near, *near, *crowd;
    float *near_gap[4];
    Real *density, *pull;
    int *around, *around_pair;
} List;

static const Mask LANE = {0, 1, 2, 3, 4, 5, 6, 7};

INLINE Real real(Mask a) { return __builtin_convertvector(a, Real); }
INLINE Mask whole(Real a) { return __builtin_convertvector(a, Mask); }
INLINE float total(Real a) { return ((a[0] + a[4]) + (a[1] + a[5])) + ((a[2] + a[6]) + (a[3] + a[7])); }

#ifdef __AVX2__
static Mask PACKING[256];

__attribute__((constructor)) static void fill_packing(void) {
    for (int bits = 0; bits < 256; bits++)
        for (int lane = 0, filled = 0; lane < LANES; lane++)
            if (bits >> lane & 1) PACKING[bits][filled++] = lane;
}

/* Moves the kept lanes to the front. */
INLINE Mask packed(Mask a, Mask keep) {
    return (Mask)_mm256_permutevar8x32_epi32((__m256i)a, (__m256i)PACKING[_mm256_movemask_ps((__m256)keep)]);
}
INLINE int kept(Mask keep) { return __builtin_popcount(_mm256_movemask_ps((__m256)keep)); }
INLINE Real ceiling(Real a) { return _mm256_ceil_ps(a); }

INLINE void transpose(Real *a) {
    Real low = _mm256_unpacklo_ps(a[0], a[1]), high = _mm256_unpackhi_ps(a[0], a[1]);
    Real other_low = _mm256_unpacklo_ps(a[2], a[3]), other_high = _mm256_unpackhi_ps(a[2], a[3]);
    a[0] = _mm256_shuffle_ps(low, other_low, 0x44), a[1] = _mm256_shuffle_ps(low, other_low, 0xee);
    a[2] = _mm256_shuffle_ps(high, other_high, 0x44), a[3] = _mm256_shuffle_ps(high, other_high, 0xee);
}

/* Four loads and a transposition are faster than the processor's own gather. */
INLINE void gather(const Quad *rows, const int *index, Real *out) {
    for (int k = 0; k < 4; k++) out[k] = _mm256_set_m128(rows[index[k + 4]], rows[index[k]]);
    transpose(out);
}

INLINE void scatter(Quad *rows, const int *index, Real x, Real y, Real z) {
    Real a[4] = {x, y, z, ZERO};
    transpose(a);
    for (int k = 0; k < 4; k++) rows[index[k]] += (Quad)_mm256_castps256_ps128(a[k]);
    for (int k = 0; k < 4; k++) rows[index[k + 4]] += (Quad)_mm256_extractf128_ps(a[k], 1);
}
#else
INLINE Mask packed(Mask a, Mask keep) {
    int filled = 0;
    EACH_LANE a[filled] = a[lane], filled -= keep[lane];
    return a;
}
INLINE int kept(Mask keep) { return -(int)total(real(keep)); }
INLINE Real ceiling(Real a) { return real(whole(a) - (real(whole(a)) < a)); }
INLINE void gather(const Quad *rows, const int *index, Real *out) {
    EACH_LANE for (int k = 0; k < 4; k++) out[k][lane] = rows[index[lane]][k];
}
INLINE void scatter(Quad *rows, const int *index, Real x, Real y, Real z) {
    EACH_LANE rows[index[lane]] += (Quad){x[lane], y[lane], z[lane], 0};
}
#endif

static void *room(size_t count, size_t size) { return calloc(count + 2 * LANES, size); }

static void resize(List *list, int size) {
    int **numbers[] = {&list->other, &list->image, &list->near};
    for (int k = 0; k < 3; k++) *numbers[k] = realloc(*numbers[k], (size + LANES) * sizeof(int));
    for (int k = 0; k < 4; k++) list->near_gap[k] = realloc(list->near_gap[k], (size + LANES) * sizeof(float));
    list->size = size;
}

static List opened(const Cell *cell, float skin) {
    int n = cell->atoms;
    List list = {.cell = cell, .skin = skin};
    for (int k = 0; k < 9; k++) list.edges[k] = cell->cell[k];
    list.first = room(n, sizeof(int)), list.last = room(n, sizeof(int));
    list.first_near = room(n, sizeof(int)), list.crowd = room(n, sizeof(int));
    list.wraps = room(3 * n, sizeof(double)), list.listed_at = room(3 * n, sizeof(double));
    list.places = room(n, sizeof(Quad)), list.gradient = room(n, sizeof(Quad));
    for (int k = 0; k < 3; k++) list.axes[k] = room(n, sizeof(float));
    resize(&list, 64 * n);
    return list;
}

static void closed(List *l) {
    void *parts[] = {l->first, l->last, l->other, l->image, l->wraps, l->listed_at, l->places, l->gradient, l->axes[0],
                     l->axes[1], l->axes[2], l->first_near, l->near, l->crowd, l->near_gap[0], l->near_gap[1],
                     l->near_gap[2], l->near_gap[3], l->density, l->pull, l->around, l->around_pair};
    for (size_t k = 0; k < sizeof parts / sizeof *parts; k++) free(parts[k]);
}

INLINE double fraction(const Cell *cell, const double *x, int axis) {
    return x[0] * cell->inverse[axis] + x[1] * cell->inverse[3 + axis] + x[2] * cell->inverse[6 + axis];
}

INLINE void cartesian(const float *h, Real a, Real b, Real c, Real *gap) {
    for (int k = 0; k < 3; k++) gap[k] = a * h[k] + b * h[3 + k] + c * h[6 + k];
    gap[3] = gap[0] * gap[0] + gap[1] * gap[1] + gap[2] * gap[2];
}

/* The atoms in order along one axis of the cell, and then again for each further cell that a pair may span. Along
   the other two axes, only `images` consecutive shifts can bring a pair within `span`. */
typedef struct {
    float edges[9], span[3], reach, *axes[3];
    int bytes[3], *atom, *image;
} Sweep;

INLINE int list_row(List *list, const Sweep *sweep, int p, int end, int first_images, int second_images) {
    const Sweep s = *sweep;
    int *other = list->other, *image = list->image;
    float own[3] = {s.axes[0][p], s.axes[1][p], s.axes[2][p]};
    for (int q = p; s.axes[2][q] - own[2] < s.span[2]; q += LANES) {
        Real d[3], shift = ZERO, gap[4];
        for (int k = 0; k < 3; k++) d[k] = *(Real *)(s.axes[k] + q) - own[k];
        for (int k = 0; k < 2; k++) {
            Real lowest = ceiling(-s.span[k] - d[k]);
            d[k] += lowest, shift += lowest * (float)s.bytes[k];
        }
        Mask first = whole(shift) + *(Mask *)(s.image + q), atom = *(Mask *)(s.atom + q);
        for (int a = 0; a < first_images; a++)
            for (int b = 0; b < second_images; b++) {
                cartesian(s.edges, a ? d[0] + (float)a : d[0], b ? d[1] + (float)b : d[1], d[2], gap);
                Mask code = first + (a * s.bytes[0] + b * s.bytes[1]), keep = gap[3] < s.reach * s.reach;
                if (q == p) keep &= (LANE > 0) | (code > HOME);
                *(Mask *)(other + end) = packed(atom, keep), *(Mask *)(image + end) = packed(code, keep);
                end += kept(keep);
            }
    }
    *(Mask *)(other + end) = LANE * 0 + s.atom[p], *(Mask *)(image + end) = LANE * 0 + FAR;
    return (end + LANES - 1) / LANES * LANES;
}

/* By counting into one bin an atom, and then by insertion. */
static void sort_by(const float *keys, int n, int *order) {
    int *starts = calloc(n + 2, sizeof *starts);
    for (int i = 0; i < n; i++) starts[(int)(keys[i] * n) + 1]++;
    for (int bin = 0; bin < n; bin++) starts[bin + 1] += starts[bin];
    for (int i = 0; i < n; i++) order[starts[(int)(keys[i] * n)]++] = i;
    for (int p = 1; p < n; p++) {
        int i = order[p], q = p;
        for (; q && keys[order[q - 1]] > keys[i]; q--) order[q] = order[q - 1];
        order[q] = i;
    }
    free(starts);
}

static void list_pairs(List *list, const double *x, float reach) {
    const Cell *cell = list->cell;
    int n = cell->atoms, longest = 0, end = 0;
    float span[3];
    Sweep s = {.reach = reach + list->skin};
    for (int k = 0; k < 3; k++) {
        span[k] = s.reach * hypot(hypot(cell->inverse[k], cell->inverse[3 + k]), cell->inverse[6 + k]);
        if (span[k] < span[longest]) longest = k;
        for (int i = 0; i < n; i++) {
            double place = fraction(cell, x + 3 * i, k);
            list->wraps[3 * i + k] = floor(place), list->axes[k][i] = fmax(place - floor(place), 0); /* Not NaN. */
        }
    }
    memcpy(list->listed_at, x, 3 * n * sizeof *x);
    int length = ((int)span[longest] + 2) * n + 2 * LANES;
    s.atom = malloc(length * sizeof(int)), s.image = malloc(length * sizeof(int));
    sort_by(list->axes[longest], n, s.atom);
    for (int q = 0; q < length; q++) s.atom[q] = s.atom[q < n ? q : q - n];
    for (int q = 0; q < length; q++) s.image[q] = q < n ? HOME : s.image[q - n] + (1 << 8 * longest);
    for (int k = 0; k < 3; k++) {
        int axis = (longest + 1 + k) % 3;
        s.span[k] = span[axis], s.bytes[k] = 1 << 8 * axis, s.axes[k] = malloc(length * sizeof(float));
        memcpy(s.edges + 3 * k, list->edges + 3 * axis, 3 * sizeof(float));
        for (int q = 0; q < n; q++) s.axes[k][q] = list->axes[axis][s.atom[q]];
        for (int q = n; q < length; q++) s.axes[k][q] = s.axes[k][q - n] + (k == 2);
    }
    int first_images = (int)(2 * s.span[0]) + 1, second_images = (int)(2 * s.span[1]) + 1;
    int most = length * first_images * second_images;
    for (int p = 0; p < n; p++) {
        if (end + most > list->size) resize(list, 2 * (end + most));
        list->first[s.atom[p]] = end;
        /* With constant counts the loops over images vanish. */
        end = most == length ? list_row(list, &s, p, end, 1, 1) : list_row(list, &s, p, end, first_images, second_images);
        list->last[s.atom[p]] = end;
    }
    free(s.atom), free(s.image), free(s.axes[0]), free(s.axes[1]), free(s.axes[2]);
}

static void place(List *list, const double *x) {
    const Cell *cell = list->cell;
    for (int i = 0; i < cell->atoms; i++) {
        for (int k = 0; k < 3; k++) list->places[i][k] = fraction(cell, x + 3 * i, k) - list->wraps[3 * i + k];
        list->places[i][3] = cell->kind[i];
    }
}

/* Lists the pairs again if the two atoms that have moved farthest may have crossed the skin. */
static void follow(List *list, const double *x, float reach) {
    double farthest = 0, second = 0;
    for (int i = 0; i < list->cell->atoms; i++) {
        double square = 0;
        for (int k = 3 * i; k < 3 * i + 3; k++) square += (x[k] - list->listed_at[k]) * (x[k] - list->listed_at[k]);
        if (square > second) second = square < farthest ? square : farthest;
        if (square > farthest) farthest = square;
    }
    if (sqrt(farthest) + sqrt(second) > list->skin) list_pairs(list, x, reach);
    place(list, x);
}

/* From atom i to the eight neighbours at `p`: the three components, then the distance. Returns their species. */
INLINE Mask gaps(const List *list, const float *h, Quad own, int p, Real *gap) {
    Real s[4];
    gather(list->places, list->other + p, s);
    Mask code = *(Mask *)(list->image + p);
    Real a = s[0] - own[0] + real((code & 255) - 128), b = s[1] - own[1] + real((code >> 8 & 255) - 128);
    cartesian(h, a, b, s[2] - own[2] + real((code >> 16) - 128), gap);
    gap[3] = root(gap[3] + 1e-24f);
    return whole(s[3]);
}

/* `sums` gains ∂U/∂(strain) in Voigt's order, for the pair gradient `g` across `gap`. */
INLINE void add_virial(double *sums, const Real *gap, const Real *g) {
    static const int FIRST[] = {0, 1, 2, 1, 0, 0}, SECOND[] = {0, 1, 2, 2, 2, 1};
    for (int k = 0; k < 6; k++) sums[k] += total(gap[FIRST[k]] * g[SECOND[k]]);
}

INLINE double pair_terms(List *list, const Potential *v, double *virial, int with_near) {
    int n = list->cell->atoms, kinds = list->cell->kinds, rows = v->bins + 1, near = 0;
    float h[9], inverse_bin = 1 / v->bin, last = v->bins, outer = with_near ? v->radius[v->radii - 1] : 0;
    memcpy(h, list->edges, sizeof h);
    double energy = 0;
    for (int i = 0; i < n; i++) {
        Quad own = list->places[i];
        const Quad *table = (const Quad *)v->table + list->cell->kind[i] * kinds * rows;
        Real sum = ZERO, on[3] = {ZERO, ZERO, ZERO}, strain[6] = {ZERO};
        list->first_near[i] = near;
        for (int p = list->first[i], end = list->last[i]; p < end; p += LANES) {
            Real gap[4], c[4], g[3];
            Mask kind = gaps(list, h, own, p, gap);
            Real u = smaller(ZERO + last, gap[3] * inverse_bin), f = u - real(whole(u));
            Mask bin = whole(u) + kind * rows;
            gather(table, (int *)&bin, c);
            Real high = c[2] + f * c[3], low = c[1] + f * high;
            Real slope = (low + f * (high + f * c[3])) * inverse_bin / gap[3];
            sum += c[0] + f * low;
            for (int k = 0; k < 3; k++) g[k] = slope * gap[k], on[k] += g[k];
            scatter(list->gradient, list->other + p, g[0], g[1], g[2]);
            if (virial) {
                for (int k = 0; k < 3; k++) strain[k] += g[k] * gap[k];
                strain[3] += g[1] * gap[2], strain[4] += g[0] * gap[2], strain[5] += g[0] * gap[1];
            }
            if (with_near) {
                Mask keep = gap[3] < outer;
                *(Mask *)(list->near + near) = packed(*(Mask *)(list->other + p), keep);
                for (int k = 0; k < 4; k++) *(Mask *)(list->near_gap[k] + near) = packed((Mask)gap[k], keep);
                near += kept(keep);
            }
        }
        energy += total(sum);
        list->gradient[i] -= (Quad){total(on[0]), total(on[1]), total(on[2]), 0};
        for (int k = 0; virial && k < 6; k++) virial[k] += total(strain[k]);
    }
    list->first_near[n] = near;
    return energy;
}

/* The lanes are the radii. Below `floor` a distance no longer counts, so that these terms stay bounded. */
static double density_terms(List *list, const Potential *v, double *virial) {
    int n = list->cell->atoms, kinds = list->cell->kinds;
    const int *kind = list->cell->kind, *near = list->near, *first = list->first_near;
    const float *distance = list->near_gap[3], floor = v->floor;
    if (!list->density) list->density = room(n * kinds, sizeof(Real)), list->pull = room(n * kinds, sizeof(Real));
    Real inverse = ZERO + 1e30f, *density = list->density, *pull = list->pull;
    for (int a = 0; a < v->radii; a++) inverse[a] = 1 / v->radius[a];
    memset(density, 0, n * kinds * sizeof(Real));
    for (int i = 0; i < n; i++)
        for (int p = first[i]; p < first[i + 1]; p++) {
            Real rest = larger(1 - larger(ZERO + distance[p], ZERO + floor) * inverse, ZERO);
            density[i * kinds + kind[near[p]]] += rest * rest, density[near[p] * kinds + kind[i]] += rest * rest;
        }
    double energy = 0;
    for (int i = 0; i < n; i++)
        for (int to = 0; to < kinds; to++) {
            const Real *matrix = (const Real *)v->quadratic + kind[i] * kinds * v->radii * kinds + to;
            Real sum = ZERO;
            for (int from = 0; from < kinds; from++)
                for (int a = 0; a < v->radii; a++)
                    sum += density[i * kinds + from][a] * matrix[(from * v->radii + a) * kinds];
            energy += total(sum * density[i * kinds + to]);
            pull[i * kinds + to] = -4 * sum * where(LANE < v->radii, inverse, ZERO);
        }
    for (int i = 0; i < n; i++) {
        Real on[3] = {ZERO, ZERO, ZERO};
        for (int p = first[i]; p < first[i + 1]; p += LANES) {
            Mask live = LANE + p < first[i + 1], other = (live & *(Mask *)(near + p)) | (~live & i);
            Real gap[4], g[3], pulls[2][4], slope = ZERO;
            for (int k = 0; k < 4; k++) gap[k] = where(live, *(Real *)(list->near_gap[k] + p), ZERO + 1e9f);
            Mask own, theirs = (other * kinds + kind[i]) * 2;
            EACH_LANE own[lane] = (i * kinds + kind[other[lane]]) * 2;
            for (int a = 0; a < v->radii; a++) {
                if (a % 4 == 0) {
                    gather((Quad *)pull + a / 4, (int *)&own, pulls[0]);
                    gather((Quad *)pull + a / 4, (int *)&theirs, pulls[1]);
                }
                slope += (pulls[0][a % 4] + pulls[1][a % 4]) * larger(1 - gap[3] * inverse[a], ZERO);
            }
            slope = where(gap[3] > floor, slope / gap[3], ZERO);
            for (int k = 0; k < 3; k++) g[k] = slope * gap[k], on[k] += g[k];
            scatter(list->gradient, (int *)&other, g[0], g[1], g[2]);
            if (virial) add_virial(virial, gap, g);
        }
        list->gradient[i] -= (Quad){total(on[0]), total(on[1]), total(on[2]), 0};
    }
    return energy;
}

/* Σ_jk Σ_l cos^l θ_jik · b(r_ij)ᵀ A_l b(r_ik) about atom i. The lanes are the neighbours j. */
INLINE double angles_about(List *list, const Potential *v, int i, double *virial, int channels) {
    int count = list->crowd[i], *around = list->around + i * CROWD, radii = v->angular_radii;
    const int *kind = list->cell->kind;
    const float *matrix = v->angular + kind[i] * channels * ORDERS * channels;
    float unit[4][CROWD], bond[CHANNELS][CROWD], bend[CHANNELS][CROWD], weight[CROWD][CHANNELS * ORDERS];
    int kinds[CROWD];
    for (int j = 0; j < count; j++) {
        int pair = list->around_pair[i * CROWD + j], p = pair < 0 ? ~pair : pair;
        for (int k = 0; k < 3; k++) unit[k][j] = pair < 0 ? -list->near_gap[k][p] : list->near_gap[k][p];
        unit[3][j] = list->near_gap[3][p], kinds[j] = kind[around[j]];
    }
    for (int j = count; j % LANES; j++)
        unit[0][j] = unit[1][j] = unit[2][j] = 0, unit[3][j] = 1, kinds[j] = -1, around[j] = i;
    for (int j = 0; j < count; j += LANES) {
        Real r = *(Real *)(unit[3] + j), inverse = 1 / r;
        for (int k = 0; k < 3; k++) *(Real *)(unit[k] + j) *= inverse;
        for (int c = 0, species = 0, a = 0; c < channels; c++, a = a + 1 == radii ? species++, 0 : a + 1) {
            Real rest = larger(1 - larger(r, ZERO + v->floor) * (1 / v->radius[a]), ZERO);
            rest = where(*(Mask *)(kinds + j) == species, rest, ZERO);
            *(Real *)(bond[c] + j) = rest * rest;
            *(Real *)(bend[c] + j) = where(r > v->floor, rest * (-2 / v->radius[a]), ZERO);
        }
    }
    for (int k = 0; k < count; k++)
        for (int c = 0; c < channels; c++) {
            Quad sum = {0};
            for (int from = 0; from < channels; from++) sum += bond[from][k] * ((Quad *)matrix)[from * channels + c];
            ((Quad *)weight[k])[c] = sum;
        }
    Real energy = ZERO, on[3] = {ZERO, ZERO, ZERO};
    for (int j = 0; j < count; j += LANES) {
        Real u[3], b[CHANNELS], sums[CHANNELS], turn[3] = {ZERO, ZERO, ZERO}, r = *(Real *)(unit[3] + j);
        for (int k = 0; k < 3; k++) u[k] = *(Real *)(unit[k] + j);
        for (int c = 0; c < channels; c++) b[c] = *(Real *)(bond[c] + j), sums[c] = ZERO;
        for (int k = 0; k < count; k++) {
            Real cosine = u[0] * unit[0][k] + u[1] * unit[1][k] + u[2] * unit[2][k], slope = ZERO;
            for (int c = 0; c < channels; c++) {
                const float *w = weight[k] + c * ORDERS;
                Real third = w[3] * cosine, second = (third + w[2]) * cosine, first = (second + w[1]) * cosine;
                sums[c] += (first + w[0]) * cosine;
                slope += b[c] * (w[0] + 2 * first + (second + third * cosine) * cosine);
            }
            for (int a = 0; a < 3; a++) turn[a] += slope * unit[a][k];
        }
        Real along = -(turn[0] * u[0] + turn[1] * u[1] + turn[2] * u[2]) / r, g[3], gap[3];
        for (int c = 0; c < channels; c++) energy += b[c] * sums[c], along += *(Real *)(bend[c] + j) * sums[c];
        for (int k = 0; k < 3; k++) g[k] = 2 * (turn[k] / r + along * u[k]), on[k] += g[k], gap[k] = r * u[k];
        scatter(list->gradient, around + j, g[0], g[1], g[2]);
        if (virial) add_virial(virial, gap, g);
    }
    list->gradient[i] -= (Quad){total(on[0]), total(on[1]), total(on[2]), 0};
    return total(energy);
}

static double angular_terms(List *list, const Potential *v, double *virial) {
    int n = list->cell->atoms, channels = list->cell->kinds * v->angular_radii, *crowd = list->crowd;
    float outer = v->radius[v->angular_radii - 1];
    if (!list->around) list->around = room(n * CROWD, sizeof(int)), list->around_pair = room(n * CROWD, sizeof(int));
    memset(crowd, 0, n * sizeof *crowd);
    for (int i = 0; i < n; i++)
        for (int p = list->first_near[i]; p < list->first_near[i + 1]; p++) {
            /* Each entry is written, and kept only if the count moves on, which spares a branch. */
            int j = list->near[p], counts = list->near_gap[3][p] < outer;
            if (crowd[i] >= CROWD - 1 || crowd[j] >= CROWD - 1) return INFINITY;
            list->around[i * CROWD + crowd[i]] = j, list->around_pair[i * CROWD + crowd[i]] = p, crowd[i] += counts;
            list->around[j * CROWD + crowd[j]] = i, list->around_pair[j * CROWD + crowd[j]] = ~p, crowd[j] += counts;
        }
    double energy = 0;
    for (int i = 0; i < n; i++)
        energy += channels == 3 ? angles_about(list, v, i, virial, 3) : angles_about(list, v, i, virial, channels);
    return energy;
}

/* Leaves ∂U/∂x in `list->gradient`. The list must be placed at `x`. `virial` may be NULL. */
static double energy_of(List *list, const Potential *v, const double *x, double *virial) {
    const Cell *cell = list->cell;
    const double *h = cell->cell;
    double volume = fabs(h[0] * (h[4] * h[8] - h[5] * h[7]) + h[1] * (h[5] * h[6] - h[3] * h[8]) +
                         h[2] * (h[3] * h[7] - h[4] * h[6]));
    double energy = v->uniform / volume;
    memset(list->gradient, 0, cell->atoms * sizeof(Quad));
    for (int k = 0; virial && k < 6; k++) virial[k] = k < 3 ? -energy : 0;
    if (virial) energy += pair_terms(list, v, virial, v->radii);
    else energy += v->radii ? pair_terms(list, v, NULL, 1) : pair_terms(list, v, NULL, 0);
    if (v->radii && v->quadratic) energy += density_terms(list, v, virial);
    if (v->angular_radii) energy += angular_terms(list, v, virial);
    for (int k = 0; v->spring && k < 3 * cell->atoms; k++) {
        double away = x[k] - cell->sites[k];
        energy += v->spring * away * away / 2, list->gradient[k / 3][k % 3] += v->spring * away;
    }
    return energy;
}

/* For each of `count` potentials: the energy and the virial in `values`, and the gradient. */
void evaluate(const Cell *cell, const Potential *potentials, int count, const double *x, double *values,
              float *gradients) {
    List list = opened(cell, 0);
    for (int k = 0; k < count; k++, values += 7, gradients += 4 * cell->atoms) {
        if (!k || potentials[k].reach != potentials[k - 1].reach) list_pairs(&list, x, potentials[k].reach);
        place(&list, x);
        values[0] = energy_of(&list, potentials + k, x, values + 1);
        memcpy(gradients, list.gradient, cell->atoms * sizeof(Quad));
    }
    closed(&list);
}

/* Writes at most `most` rows of two atoms, the gap between them and its length. Returns how many there are. */
int neighbours(const Cell *cell, const double *x, float reach, int most, float *rows) {
    List list = opened(cell, 0);
    int count = 0;
    list_pairs(&list, x, reach), place(&list, x);
    for (int i = 0; i < cell->atoms; i++)
        for (int p = list.first[i]; p < list.last[i]; p += LANES) {
            Real gap[4];
            gaps(&list, list.edges, list.places[i], p, gap);
            EACH_LANE if (gap[3][lane] < reach && count++ < most) {
                *rows++ = i, *rows++ = list.other[p + lane];
                for (int k = 0; k < 4; k++) *rows++ = gap[k][lane];
            }
        }
    closed(&list);
    return count;
}

/* Stein's ∇·g − β g·∇U, whose mean is 0, for the fields g_i = Σ_j B(r_ij) r̂_ji. B runs over `count` quadratic
   B-splines that vanish at 0 and at `reach`, for each ordered pair of species. `sums` has `count` + 4 for each. */
static void add_variates(List *list, const Quad *gradient, float beta, float reach, int count, double *sums) {
    int kinds = list->cell->kinds, width = count + 4;
    float scale = (count + 2) / reach;
    /* A row for each lane and bin, so that no sum waits for the one before it. */
    Quad *bins = calloc(LANES * kinds * kinds * width, sizeof(Quad));
    for (int i = 0; i < list->cell->atoms; i++)
        for (int p = list->first[i]; p < list->last[i]; p += LANES) {
            Real gap[4], g[4], along = ZERO;
            Mask kind = gaps(list, list->edges, list->places[i], p, gap);
            gather(gradient, list->other + p, g);
            for (int k = 0; k < 3; k++) along += (g[k] - gradient[i][k]) * gap[k];
            along = (4 - beta * along) / gap[3];
            /* The last bin is dropped. An atom's own image goes there, since it moves with the atom. */
            Real last = ZERO + (float)(count + 2);
            Real u = where(*(Mask *)(list->other + p) == i, last, smaller(last, gap[3] * scale));
            Real f = u - real(whole(u)), rest = 1 - f;
            Mask bin = (whole(u) + (kind + list->cell->kind[i] * kinds) * width) * LANES + LANE;
            Real low = rest * (rest * along / 2 - 2 * scale), high = f * (f * along / 2 + 2 * scale);
            scatter(bins, (int *)&bin, low, along - low - high, high);
        }
    for (int bin = 0; bin < kinds * kinds * width; bin++)
        for (int k = 0; k < 3 && bin % width < count + 2; k++) EACH_LANE sums[bin + k] += bins[bin * LANES + lane][k];
    free(bins);
}

typedef struct {
    int moves, variates;
    float skin, variates_reach;
    double beta;
    const Potential *observed; /* NULL if nothing is to be measured. */
    const double *leash;       /* How far each atom may stray from its site, or NULL. */
    const double *plan;        /* (moves, 3): the leapfrog steps, their length, and the largest error to accept. */
    const float *velocities;   /* (moves, atoms, 3), standard normal. */
    double *counts;            /* Gains the chances of acceptance, and the moves that the leash refused. */
    double *sums;              /* Gains the observed energy and virial, Stein's variate for x − sites, then the rest. */
} Moves;

static int strays(const Cell *cell, const double *x, const double *leash) {
    for (int i = 0; leash && i < cell->atoms; i++) {
        double square = 0;
        for (int k = 3 * i; k < 3 * i + 3; k++) square += (x[k] - cell->sites[k]) * (x[k] - cell->sites[k]);
        if (square > leash[i] * leash[i]) return 1;
    }
    return 0;
}

static void observe(List *list, const Moves *m, const double *x, const Quad *gradient) {
    const Cell *cell = list->cell;
    double virial[6];
    list_pairs(list, x, fmaxf(m->observed->reach, m->variates_reach)), place(list, x);
    m->sums[0] += energy_of(list, m->observed, x, virial);
    for (int k = 0; k < 6; k++) m->sums[1 + k] += virial[k];
    for (int k = 0; cell->sites && k < 3 * cell->atoms; k++)
        m->sums[7] += (k >= 3) - m->beta * (x[k] - cell->sites[k]) * gradient[k / 3][k % 3];
    add_variates(list, gradient, m->beta, m->variates_reach, m->variates, m->sums + 8);
}

/* Moves `x` in place. The mean position stays where it is. Velocities are in thermal units, so a step is a length. */
void sample(const Cell *cell, const Potential *v, const Moves *m, double *x) {
    int n = cell->atoms;
    List list = opened(cell, m->skin), other = opened(cell, 0);
    double *y = room(3 * n, sizeof *y), *speed = room(3 * n, sizeof *speed);
    Quad *gradient = room(n, sizeof *gradient);
    list_pairs(&list, x, v->reach), place(&list, x);
    double energy = energy_of(&list, v, x, NULL);
    memcpy(gradient, list.gradient, n * sizeof *gradient);
    for (int move = 0; move < m->moves; move++) {
        const float *noise = m->velocities + 3 * n * move;
        double step = m->plan[3 * move + 1], mean[3] = {0}, error = -m->beta * energy, ahead = energy;
        for (int i = 0; i < n; i++)
            for (int k = 0; k < 3; k++) mean[k] += noise[3 * i + k];
        for (int i = 0; i < n; i++)
            for (int k = 0; k < 3; k++) {
                double drawn = noise[3 * i + k] - mean[k] / n;
                error -= drawn * drawn / 2, y[3 * i + k] = x[3 * i + k];
                speed[3 * i + k] = drawn - step / 2 * m->beta * gradient[i][k];
            }
        for (int left = m->plan[3 * move]; left--;) {
            for (int k = 0; k < 3 * n; k++) y[k] += step * speed[k];
            follow(&list, y, v->reach);
            ahead = energy_of(&list, v, y, NULL);
            if (!(fabs(ahead) < 1e30)) break;
            double kick = (left ? step : step / 2) * m->beta;
            for (int i = 0; i < n; i++)
                for (int k = 0; k < 3; k++) speed[3 * i + k] -= kick * list.gradient[i][k];
        }
        error += m->beta * ahead;
        for (int k = 0; k < 3 * n; k++) error += speed[k] * speed[k] / 2;
        if (fabs(ahead) < 1e30 && error == error) {
            m->counts[0] += error < 0 ? 1 : exp(-error);
            if (error < m->plan[3 * move + 2] && strays(cell, y, m->leash)) m->counts[1]++;
            else if (error < m->plan[3 * move + 2]) {
                memcpy(x, y, 3 * n * sizeof *x), memcpy(gradient, list.gradient, n * sizeof *gradient);
                energy = ahead;
            }
        }
        if (m->observed) observe(&other, m, x, gradient);
    }
    closed(&list), closed(&other), free(y), free(speed), free(gradient);
}
