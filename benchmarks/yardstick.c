/* The workloads as plain SIMD loops: what this CPU can do without JAX.
   It uses the engine's noise (Threefry-2x32-20, Box-Muller by polynomials) and keeps final states only. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define TILE 128

static inline uint32_t turn(uint32_t x, int by) { return x << by | x >> (32 - by); }

/* Four rounds for a whole tile, then the key injection. Short loops let the CPU overlap lanes. */
static inline void rounds(uint32_t *a, uint32_t *b, int r0, int r1, int r2, int r3, uint32_t ka, uint32_t kb) {
#pragma omp simd
  for (int i = 0; i < TILE; i++) {
    uint32_t x = a[i], y = b[i];
    x += y, y = turn(y, r0) ^ x;
    x += y, y = turn(y, r1) ^ x;
    x += y, y = turn(y, r2) ^ x;
    x += y, y = turn(y, r3) ^ x;
    a[i] = x + ka, b[i] = y + kb;
  }
}

static inline float minus_two_log(uint32_t bits) {
  float u = ((int32_t)(bits >> 1) + 0.5f) * 0x1p-31f, m;
  int32_t word;
  memcpy(&word, &u, 4);
  word -= 0x3F3504F3;
  int32_t fraction = (word & 0x7FFFFF) + 0x3F3504F3;
  memcpy(&m, &fraction, 4);
  float s = (m - 1) / (m + 1), z = s * s;
  return fabsf((word >> 23) * 1.38629436f + s * (4 + z * (4.f / 3 + z * (0.8f + z * (4.f / 7 + z * (4.f / 9))))));
}

static inline float cosine(uint32_t bits) {
  float a = 0.5f - fabsf((float)(int32_t)bits) * 0x1p-31f, z = a * a;
  return a * (3.14159258f + z * (-5.16770688f + z * (2.55003138f + z * (-0.59804517f + z * 0.07722013f))));
}

/* The mean of I at the end. `p` is b, mu, K, eta, psi, phi, kappa, sigma, and the three starts. */
double mean_infected(const float *p, long paths, int steps, float dt) {
  const float b = p[0], mu = p[1], crowding = (b - mu) / p[2], eta = p[3], psi = p[4], phi = p[5], sigma = p[7];
  const float exit_i = mu + phi + p[6], exit_r = mu + psi;
  const uint32_t k0 = 7, k1 = 11, k2 = k0 ^ k1 ^ 0x1BD11BDA;
  double total = 0;
#pragma omp parallel for reduction(+ : total) schedule(dynamic, 16)
  for (long first = 0; first < paths; first += TILE) {
    float S[TILE], I[TILE], R[TILE], radius[TILE];
    uint32_t x[TILE], y[TILE];
    for (int i = 0; i < TILE; i++) S[i] = p[8], I[i] = p[9], R[i] = p[10];
    for (int step = 0; step < steps; step++) {
      if (step % 2 == 0) {
        for (int i = 0; i < TILE; i++) x[i] = (uint32_t)first + i + k0, y[i] = step / 2 + k1;
        rounds(x, y, 13, 15, 26, 6, k1, k2 + 1);
        rounds(x, y, 17, 29, 16, 24, k2, k0 + 2);
        rounds(x, y, 13, 15, 26, 6, k0, k1 + 3);
        rounds(x, y, 17, 29, 16, 24, k1, k2 + 4);
        rounds(x, y, 13, 15, 26, 6, k2, k0 + 5);
#pragma omp simd
        for (int i = 0; i < TILE; i++) radius[i] = sqrtf(dt * minus_two_log(x[i]));
      }
      const uint32_t quarter = (uint32_t)(step % 2) << 30;
#pragma omp simd
      for (int i = 0; i < TILE; i++) {
        float dw = radius[i] * cosine(y[i] + quarter), s = S[i], ill = I[i], r = R[i], n = s + ill + r;
        float per_head = 1 / n, f = s * ill * per_head;
        float moved = f * (eta * dt + sigma * (dw + 0.5f * sigma * (s - ill) * per_head * (dw * dw - dt)));
        S[i] = s + ((b - crowding * n) * n - mu * s + psi * r) * dt - moved;
        I[i] = ill - exit_i * ill * dt + moved;
        R[i] = r + (phi * ill - exit_r * r) * dt;
      }
    }
    for (int i = 0; i < TILE; i++) total += I[i];
  }
  return total / paths;
}

/* The larger models of large.py, by Euler's steps. Each gives the mean of R, summed over any groups. */

#define GROUPS 16
#define LINKS 20
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < TILE; i++)

typedef struct {
  float radius[TILE];
  uint32_t angle[TILE];
} Noise;

static void draw_pair(Noise *noise, uint32_t k1, uint32_t first, uint32_t pair, float dt) {
  const uint32_t k0 = 7, k2 = k0 ^ k1 ^ 0x1BD11BDA;
  uint32_t x[TILE], *y = noise->angle;
  EACH_LANE x[i] = first + i + k0, y[i] = pair + k1;
  rounds(x, y, 13, 15, 26, 6, k1, k2 + 1);
  rounds(x, y, 17, 29, 16, 24, k2, k0 + 2);
  rounds(x, y, 13, 15, 26, 6, k0, k1 + 3);
  rounds(x, y, 17, 29, 16, 24, k1, k2 + 4);
  rounds(x, y, 13, 15, 26, 6, k2, k0 + 5);
  EACH_LANE noise->radius[i] = sqrtf(dt * minus_two_log(x[i]));
}

static inline float increment(const Noise *noise, int step, int i) {
  return noise->radius[i] * cosine(noise->angle[i] + ((uint32_t)(step % 2) << 30));
}

static inline float langevin(float rate, float dt, float dw) { return rate * dt + sqrtf(rate) * dw; }

static inline double age_groups(const float *contacts, uint32_t first, int steps, float dt, const int demographic) {
  float S[GROUPS][TILE], E[GROUPS][TILE], I[GROUPS][TILE], R[GROUPS][TILE], met[GROUPS][TILE], shared[TILE];
  Noise noise[3 * GROUPS];
  for (int g = 0; g < GROUPS; g++) EACH_LANE S[g][i] = 99800, E[g][i] = 100, I[g][i] = 100, R[g][i] = 0;
  for (int step = 0; step < steps; step++) {
    for (int j = 0; step % 2 == 0 && j < (demographic ? 3 * GROUPS : 1); j++) draw_pair(noise + j, j, first, step / 2, dt);
    if (!demographic) EACH_LANE shared[i] = increment(noise, step, i);
    for (int g = 0; g < GROUPS; g++) EACH_LANE {
      float contagious = 0;
      _Pragma("GCC unroll 16") for (int from = 0; from < GROUPS; from++) contagious += contacts[GROUPS * g + from] * I[from][i];
      met[g][i] = contagious;
    }
    for (int g = 0; g < GROUPS; g++) EACH_LANE {
      float infected = 4e-6f * met[g][i] * S[g][i], ill = 0.3f * E[g][i], recovered = 0.2f * I[g][i];
      if (demographic) {
        infected = langevin(infected, dt, increment(noise + 3 * g, step, i));
        ill = langevin(ill, dt, increment(noise + 3 * g + 1, step, i));
        recovered = langevin(recovered, dt, increment(noise + 3 * g + 2, step, i));
      } else {
        infected *= dt, ill *= dt, recovered = recovered * dt + 0.05f * I[g][i] * shared[i];
      }
      S[g][i] = fmaxf(S[g][i] - infected, 0), E[g][i] = fmaxf(E[g][i] + infected - ill, 0);
      I[g][i] = fmaxf(I[g][i] + ill - recovered, 0), R[g][i] += recovered;
    }
  }
  double total = 0;
  for (int g = 0; g < GROUPS; g++) for (int i = 0; i < TILE; i++) total += R[g][i];
  return total;
}

double recovered_in_groups(const float *contacts, int demographic, long paths, int steps, float dt) {
  double total = 0;
#pragma omp parallel for reduction(+ : total) schedule(dynamic)
  for (long first = 0; first < paths; first += TILE)
    total += demographic ? age_groups(contacts, first, steps, dt, 1) : age_groups(contacts, first, steps, dt, 0);
  return total / paths;
}

double recovered_in_chain(long paths, int steps, float dt) {
  double total = 0;
#pragma omp parallel for reduction(+ : total) schedule(dynamic)
  for (long first = 0; first < paths; first += TILE) {
    float x[LINKS][TILE], arriving[TILE], rate[TILE];
    Noise noise[LINKS - 1];
    for (int k = 0; k < LINKS; k++) EACH_LANE x[k][i] = k == 0 ? 1e6f : 100;
    for (int step = 0; step < steps; step++) {
      for (int k = 0; step % 2 == 0 && k < LINKS - 1; k++) draw_pair(noise + k, k, first, step / 2, dt);
      EACH_LANE rate[i] = 0, arriving[i] = 0;
      for (int k = LINKS / 2; k < LINKS - 1; k++) EACH_LANE rate[i] += 5e-7f * x[k][i];
      for (int k = 0; k < LINKS - 1; k++) EACH_LANE {
        float leaving = langevin(rate[i] * x[k][i], dt, increment(noise + k, step, i));
        x[k][i] = fmaxf(x[k][i] + arriving[i] - leaving, 0), arriving[i] = leaving, rate[i] = (LINKS - 2) / 10.f;
      }
      EACH_LANE x[LINKS - 1][i] += arriving[i];
    }
    for (int i = 0; i < TILE; i++) total += x[LINKS - 1][i];
  }
  return total / paths;
}
