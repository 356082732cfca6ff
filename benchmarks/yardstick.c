/* The reference workload as plain SIMD loops: what this CPU can do without JAX.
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
