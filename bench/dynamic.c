/* The two marches of pdue for the example one-centre, as loops that the compiler vectorises. Arrays are laid out as in
   jaxtraffic/pdue/cells.py, and in the units of city.py. */
#include <math.h>
#include <string.h>

#define TERMS 3
#define INNER _Pragma("omp simd") for (int i = row; i < cells - row; i++)
#define UNPACK                                                                                                         \
    const int cells = city->cells, row = city->row, steps = city->steps;                                               \
    const float along_x = city->along_x, along_y = city->along_y, critical = city->critical, most = city->capacity;    \
    const float *east = city->to_east, *north = city->to_north, *sink = city->sink, *speed = city->speed;              \
    const float *entry = city->entry;                                                                                  \
    float xx[TERMS], yy[TERMS];                                                                                        \
    memcpy(xx, city->xx, sizeof xx);                                                                                   \
    memcpy(yy, city->yy, sizeof yy)

typedef struct {
    int cells, row, intervals, steps;
    float along_x, along_y, critical, capacity;
    const float *xx, *yy, *to_east, *to_north, *reaches, *sink, *speed, *source, *entry, *profile;
} City;

static inline float factor(float density) {
    float within = fminf(fmaxf(density, 0), 1);
    return fmaxf(expf(-3.125f * within * within) - 0.04393693f * within, 0);
}

static inline float exit_factor(float density, float factor, float critical, float capacity) {
    return density < critical ? factor : capacity / fmaxf(density, critical);
}

static inline float size(float xx, float yy, float x, float y) {
    return sqrtf(xx * x * x + yy * y * y + 1e-7f * (xx + yy));
}

/* Fills in the snapshots of the density after the first. The scratch holds 9 arrays of zeros. Returns the cost. */
double forward(const City *city, const float *potential, float *snapshots, float *scratch) {
    UNPACK;
    const float *source = city->source;
    float *falls = scratch, *flux_x = falls + 4 * cells, *flux_y = flux_x + cells, *leaving = flux_y + cells;
    float *now = leaving + cells, *next = now + cells;
    double total = 0;
    memcpy(now, snapshots, cells * sizeof(float));
    for (int interval = 0; interval < city->intervals; interval++) {
        for (int end = 0; end < 2; end++) {
            const float *phi = potential + (interval + end) * cells;
            float *x = falls + 2 * end * cells, *y = x + cells;
            INNER {
                x[i] = (east[i - row] * (phi[i - row] - phi[i]) - east[i] * (phi[i + row] - phi[i])) / 2;
                y[i] = (north[i - 1] * (phi[i - 1] - phi[i]) - north[i] * (phi[i + 1] - phi[i])) / 2;
            }
        }
        for (int step = 0; step < steps; step++) {
            const float share = (step + 1.f) / steps, demand = city->profile[interval * steps + step];
            INNER {
                float x = falls[i] + share * (falls[2 * cells + i] - falls[i]);
                float y = falls[cells + i] + share * (falls[3 * cells + i] - falls[cells + i]);
                float slowed = factor(now[i]), along = 0, across = 0;
                for (int k = 0; k < TERMS; k++) {
                    float inverse = 1 / size(xx[k], yy[k], x, y);
                    along += xx[k] * inverse, across += yy[k] * inverse;
                }
                flux_x[i] = now[i] * speed[i] * slowed * along * x;
                flux_y[i] = now[i] * speed[i] * slowed * across * y;
                leaving[i] = sink[i] * speed[i] * exit_factor(now[i], slowed, critical, most);
            }
            float cost = 0;
#pragma omp simd reduction(+ : cost)
            for (int i = row; i < cells - row; i++) {
                float own = now[i];
                float gained = east[i - row] * (along_x * (now[i - row] - own) + flux_x[i - row] + flux_x[i]) +
                               east[i] * (along_x * (now[i + row] - own) - flux_x[i + row] - flux_x[i]) +
                               north[i - 1] * (along_y * (now[i - 1] - own) + flux_y[i - 1] + flux_y[i]) +
                               north[i] * (along_y * (now[i + 1] - own) - flux_y[i + 1] - flux_y[i]);
                float moved = own + gained / 2, arrived = fminf(leaving[i] * own, fmaxf(moved, 0));
                next[i] = moved - arrived + demand * source[i];
                cost += own + arrived * entry[i];
            }
            float *spare = now;
            now = next, next = spare, total += cost;
        }
        memcpy(snapshots + (interval + 1) * cells, now, cells * sizeof(float));
    }
    return total;
}

/* Fills in the snapshots of the potential before the last. The scratch holds 6 arrays of zeros. */
void backward(const City *city, const float *density, float *snapshots, float *scratch) {
    UNPACK;
    const float *reaches = city->reaches;
    float *speeds = scratch, *now = speeds + 4 * cells, *next = now + cells;
    memcpy(now, snapshots + city->intervals * cells, cells * sizeof(float));
    for (int interval = city->intervals - 1; interval >= 0; interval--) {
        for (int end = 0; end < 2; end++) {
            const float *rho = density + (interval + end) * cells;
            float *moving = speeds + 2 * end * cells, *leaving = moving + cells;
            INNER {
                float slowed = factor(rho[i]);
                moving[i] = speed[i] * slowed;
                leaving[i] = sink[i] * speed[i] * exit_factor(rho[i], slowed, critical, most);
            }
        }
        for (int step = steps - 1; step >= 0; step--) {
            const float share = (float)step / steps;
            INNER {
                float own = now[i], gain = 0;
                float w = east[i - row] * (now[i - row] - own), e = east[i] * (now[i + row] - own);
                float s = north[i - 1] * (now[i - 1] - own), n = north[i] * (now[i + 1] - own);
                for (int k = 0; k < TERMS; k++) gain += size(xx[k], yy[k], (w - e) / 2, (s - n) / 2);
                float moving = speeds[i] + share * (speeds[2 * cells + i] - speeds[i]);
                float leaving = speeds[cells + i] + share * (speeds[3 * cells + i] - speeds[cells + i]);
                float spread = (along_x * (w + e) + along_y * (s + n)) / 2;
                next[i] = own + reaches[i] * (1 + spread - moving * gain - leaving * (own - entry[i]));
            }
            float *spare = now;
            now = next, next = spare;
        }
        memcpy(snapshots + interval * cells, now, cells * sizeof(float));
    }
}
