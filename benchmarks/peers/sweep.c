/* The four workloads by explicit Runge-Kutta, vectorised over members.
 * c_peers.py writes settings.h: the WORKLOAD's letter, STAGES, and the tableau A, whose last
 * row holds the solution's weights. */
#include <math.h>
#include <stdint.h>

#include "settings.h"

#define LANES 32
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; i++)
#define N (WORKLOAD == 'd' ? 3 : 2)
#define INLINE static inline __attribute__((always_inline))

typedef double Lanes[LANES] __attribute__((aligned(64)));

INLINE double clip(double x, double most) { return fmin(fmax(x, -most), most); }

/* `u` is shared. `own` is the lanes' further input, or their masses. Sines and cosines have
 * loops of their own, or GCC merges them into a sincos that it cannot vectorise. */
#if WORKLOAD == 'd'
INLINE void accelerate(Lanes *x, const double *u, Lanes *own, Lanes *a) {
  Lanes angle[3], s[3], c[3];
  EACH_LANE angle[0][i] = x[0][i], angle[1][i] = x[0][i] + x[1][i], angle[2][i] = angle[1][i] + x[2][i];
  for (int j = 0; j < 3; j++) EACH_LANE s[j][i] = sin(angle[j][i]);
  for (int j = 0; j < 3; j++) EACH_LANE c[j][i] = cos(angle[j][i]);
  EACH_LANE {
    double v1 = x[3][i], v2 = v1 + x[4][i], v3 = v2 + x[5][i], w1 = v1 * v1, w2 = v2 * v2, w3 = v3 * v3;
    double s1 = s[0][i], s2 = s[1][i], s3 = s[2][i], c1 = c[0][i], c2 = c[1][i], c3 = c[2][i];
    double m3 = own[2][i], m2 = own[1][i] + m3, m1 = own[0][i] + m2;
    double m12 = m2 * (c1 * c2 + s1 * s2), m13 = m3 * (c1 * c3 + s1 * s3), m23 = m3 * (c2 * c3 + s2 * s3);
    double n12 = m2 * (s1 * c2 - c1 * s2), n13 = m3 * (s1 * c3 - c1 * s3), n23 = m3 * (s2 * c3 - c2 * s3);
    double t1 = u[0] - 0.1 * x[3][i], t2 = u[1] - 0.1 * x[4][i], t3 = u[2] - 0.1 * x[5][i];
    double f1 = t1 - t2 - n12 * w2 - n13 * w3 - 9.8 * m1 * c1;
    double f2 = t2 - t3 + n12 * w1 - n23 * w3 - 9.8 * m2 * c2;
    double f3 = t3 + n13 * w1 + n23 * w2 - 9.8 * m3 * c3;
    double over1 = 1 / m1, r2 = m12 * over1, r3 = m13 * over1, over2 = 1 / (m2 - r2 * m12);
    m23 -= r2 * m13, m3 -= r3 * m13, f2 -= r2 * f1, f3 -= r3 * f1;
    double b3 = (f3 - m23 * over2 * f2) / (m3 - m23 * over2 * m23);
    double b2 = (f2 - m23 * b3) * over2, b1 = (f1 - m12 * b2 - m13 * b3) * over1;
    a[0][i] = b1, a[1][i] = b2 - b1, a[2][i] = b3 - b2;
  }
}
#else
INLINE void accelerate(Lanes *x, const double *u, Lanes *own, Lanes *a) {
  Lanes sine, cosine;
  EACH_LANE sine[i] = sin(x[0][i]);
  EACH_LANE cosine[i] = cos(x[0][i]);
  EACH_LANE {
    double r = x[1][i], omega = x[2][i], speed = x[3][i];
    double torque = (WORKLOAD == 'c' ? 0 : u[0]) + (WORKLOAD == 'a' ? 0 : own[0][i]);
    double force = (WORKLOAD == 'c' ? 0 : u[1]) + (WORKLOAD == 'a' ? 0 : own[1][i]);
    a[0][i] = (torque - (40 * r * speed + 100) * omega - 196 * r * cosine[i]) / (20 * r * r);
    a[1][i] = (force - 50 * speed) * 0.05 + r * omega * omega - 9.8 * sine[i];
  }
}
#endif

INLINE void step(Lanes *y, double h, const double *input, Lanes *own) {
  Lanes x[2 * N], k[STAGES][2 * N];
  for (int d = 0; d < 2 * N; d++) EACH_LANE x[d][i] = y[d][i];
#pragma GCC unroll 16
  for (int s = 0; s < STAGES; s++) {
    for (int d = 0; d < N; d++) EACH_LANE k[s][d][i] = x[N + d][i];
    accelerate(x, input + N * s, own, k[s] + N);
    for (int d = 0; d < 2 * N; d++) EACH_LANE {
      double sum = 0;
#pragma GCC unroll 16
      for (int j = 0; j <= s; j++) sum += A[s][j] * k[j][d][i];
      x[d][i] = y[d][i] + h * sum;
    }
  }
  for (int d = 0; d < 2 * N; d++) EACH_LANE y[d][i] = x[d][i];
}

/* SplitMix64, as a number in (0, 1). */
INLINE double uniform(uint64_t z) {
  z *= 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return ((int64_t)((z ^ z >> 31) >> 12) + 0.5) * 0x1p-52;
}

INLINE void draw(uint64_t first, Lanes *noise) {
  Lanes u, v;
  EACH_LANE u[i] = uniform(2 * (first + i) + 1), v[i] = uniform(2 * (first + i) + 2);
  if (WORKLOAD == 'c') {
    EACH_LANE noise[0][i] = M_PI / 3600 * (2 * u[i] - 1), noise[1][i] = 0.005 * (2 * v[i] - 1);
    return;
  }
  EACH_LANE u[i] = sqrt(-2 * log(u[i]));
  EACH_LANE noise[0][i] = 10 * clip(u[i] * cos(2 * M_PI * v[i]), 3);
  EACH_LANE noise[1][i] = 10.0 / 3 * clip(u[i] * sin(2 * M_PI * v[i]), 3);
}

/* `state` is (2 N, members), with members a multiple of LANES. Each step has its length, and a
 * row of `table`: the inputs as (STAGES, N), or for the PID the position that it wants.
 * `given` is the masses, as (3, members); or the noise, as (steps, 2, members); or null. */
void sweep(double *state, long members, long steps, const double *length, const double *table,
           const double *given) {
#pragma omp parallel for schedule(static)
  for (long first = 0; first < members; first += LANES) {
    Lanes y[2 * N], own[N], total[2] = {0}, last[2] = {0};
    for (int d = 0; d < 2 * N; d++) EACH_LANE y[d][i] = state[d * members + first + i];
    for (int d = 0; d < N && WORKLOAD == 'd'; d++) EACH_LANE own[d][i] = given[d * members + first + i];
    for (long n = 0; n < steps; n++) {
      if (WORKLOAD == 'b' || WORKLOAD == 'c') {
        if (!given) draw(n * members + first, own);
        for (int d = 0; d < 2 && given; d++) EACH_LANE own[d][i] = given[(2 * n + d) * members + first + i];
      }
      for (int d = 0; d < 2 && WORKLOAD == 'c'; d++) EACH_LANE {
        double error = table[2 * n + d] - y[d][i] - own[d][i], slope = n ? error - last[d][i] : 0;
        total[d][i] += 0.01 * error, last[d][i] = error;
        own[d][i] = clip(2.1e4 * error + 1.5e4 * total[d][i] + 7000 * slope, d ? 150 : 600);
      }
      step(y, length[n], WORKLOAD == 'c' ? table : table + n * STAGES * N, own);
    }
    for (int d = 0; d < 2 * N; d++) EACH_LANE state[d * members + first + i] = y[d][i];
  }
}
