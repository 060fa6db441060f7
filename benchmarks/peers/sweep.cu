// The four workloads by explicit Runge-Kutta, with one thread a member and all of it in registers.
// cuda_peer.py puts before this: the type `real`, the WORKLOAD's letter, STAGES, and the tableau as
// the macro TABLEAU, whose last row holds the solution's weights.

#define N (WORKLOAD == 'd' ? 3 : 2)
#define INLINE __device__ __forceinline__
#define UNROLLED _Pragma("unroll")

INLINE void sine_and_cosine(float x, float *s, float *c) { sincosf(x, s, c); }
INLINE void sine_and_cosine(double x, double *s, double *c) { sincos(x, s, c); }
INLINE real clip(real x, real most) { return fmin(fmax(x, -most), most); }

// `u` is shared. `own` is the member's further input, or its masses.
INLINE void accelerate(const real *x, const real *u, const real *own, real *a) {
  const real g = 9.8;
#if WORKLOAD == 'd'
  const real friction = 0.1;
  real s1, s2, s3, c1, c2, c3;
  sine_and_cosine(x[0], &s1, &c1);
  sine_and_cosine(x[0] + x[1], &s2, &c2);
  sine_and_cosine(x[0] + x[1] + x[2], &s3, &c3);
  real v1 = x[3], v2 = v1 + x[4], v3 = v2 + x[5], w1 = v1 * v1, w2 = v2 * v2, w3 = v3 * v3;
  real m3 = own[2], m2 = own[1] + m3, m1 = own[0] + m2;
  real m12 = m2 * (c1 * c2 + s1 * s2), m13 = m3 * (c1 * c3 + s1 * s3), m23 = m3 * (c2 * c3 + s2 * s3);
  real n12 = m2 * (s1 * c2 - c1 * s2), n13 = m3 * (s1 * c3 - c1 * s3), n23 = m3 * (s2 * c3 - c2 * s3);
  real t1 = u[0] - friction * x[3], t2 = u[1] - friction * x[4], t3 = u[2] - friction * x[5];
  real f1 = t1 - t2 - n12 * w2 - n13 * w3 - g * m1 * c1;
  real f2 = t2 - t3 + n12 * w1 - n23 * w3 - g * m2 * c2;
  real f3 = t3 + n13 * w1 + n23 * w2 - g * m3 * c3;
  real over1 = 1 / m1, r2 = m12 * over1, r3 = m13 * over1, over2 = 1 / (m2 - r2 * m12);
  m23 -= r2 * m13, m3 -= r3 * m13, f2 -= r2 * f1, f3 -= r3 * f1;
  real b3 = (f3 - m23 * over2 * f2) / (m3 - m23 * over2 * m23);
  real b2 = (f2 - m23 * b3) * over2, b1 = (f1 - m12 * b2 - m13 * b3) * over1;
  a[0] = b1, a[1] = b2 - b1, a[2] = b3 - b2;
#else
  real sine, cosine, r = x[1], omega = x[2], speed = x[3];
  sine_and_cosine(x[0], &sine, &cosine);
  real torque = WORKLOAD == 'a' ? u[0] : WORKLOAD == 'b' ? u[0] + own[0] : own[0];
  real force = WORKLOAD == 'a' ? u[1] : WORKLOAD == 'b' ? u[1] + own[1] : own[1];
  a[0] = (torque - (40 * r * speed + 100) * omega - 196 * r * cosine) / (20 * r * r);
  a[1] = (force - 50 * speed) * real(0.05) + r * omega * omega - g * sine;
#endif
}

INLINE void step(real *y, real h, const real *input, const real *own) {
  const real tableau[STAGES][STAGES] = TABLEAU;
  real x[2 * N], k[STAGES][2 * N];
  UNROLLED for (int d = 0; d < 2 * N; d++) x[d] = y[d];
  UNROLLED for (int s = 0; s < STAGES; s++) {
    UNROLLED for (int d = 0; d < N; d++) k[s][d] = x[N + d];
    accelerate(x, input + N * s, own, k[s] + N);
    UNROLLED for (int d = 0; d < 2 * N; d++) {
      real sum = 0;
      UNROLLED for (int j = 0; j <= s; j++) if (tableau[s][j] != 0) sum += tableau[s][j] * k[j][d];
      x[d] = y[d] + h * sum;
    }
  }
  UNROLLED for (int d = 0; d < 2 * N; d++) y[d] = x[d];
}

// Two numbers in (0, 1], by SplitMix64.
INLINE void uniform(unsigned long long z, real *pair) {
  z = (z + 1) * 0x9e3779b97f4a7c15ull;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9ull;
  z = (z ^ z >> 27) * 0x94d049bb133111ebull;
  z ^= z >> 31;
  pair[0] = (real(unsigned(z)) + real(0.5)) * real(1 / 4294967296.0);
  pair[1] = (real(unsigned(z >> 32)) + real(0.5)) * real(1 / 4294967296.0);
}

// `state` gets (2 N, members). Each step has its length, and a row of `table`: the inputs as
// (STAGES, N), or for the PID the position that it wants. `widths` are those of the N errors.
extern "C" __global__ void sweep(real *state, long long members, long long steps,
                                 const real *__restrict__ length, const real *__restrict__ table,
                                 const real *__restrict__ start, const real *__restrict__ widths) {
  long long member = blockIdx.x * (long long)blockDim.x + threadIdx.x;
  if (member >= members) return;
  real y[2 * N], own[N], drawn[4], total[2] = {0, 0}, last[2] = {0, 0};
  uniform(2 * member, drawn);
  uniform(2 * member + 1, drawn + 2);
  UNROLLED for (int d = 0; d < N; d++) {
    real error = widths[d] * (2 * drawn[d] - 1);
    y[d] = WORKLOAD == 'a' ? start[d] + error : start[d], y[N + d] = 0, own[d] = 1 + error;
  }
  for (int n = 0; n < steps; n++) {
    if (WORKLOAD == 'b' || WORKLOAD == 'c') uniform(n * members + member, drawn);
    if (WORKLOAD == 'b') {
      real radius = sqrt(-2 * log(drawn[0])), normal[2];
      sine_and_cosine(real(6.283185307179586) * drawn[1], normal, normal + 1);
      UNROLLED for (int d = 0; d < 2; d++) own[d] = widths[d] * clip(radius * normal[d], 3);
    }
    if (WORKLOAD == 'c') {
      UNROLLED for (int d = 0; d < 2; d++) {
        real error = table[2 * n + d] - y[d] - widths[d] * (2 * drawn[d] - 1);
        real slope = n ? error - last[d] : 0;
        total[d] += real(0.01) * error, last[d] = error;
        own[d] = clip(21000 * error + 15000 * total[d] + 7000 * slope, d ? 150 : 600);
      }
    }
    step(y, length[n], WORKLOAD == 'c' ? table : table + n * STAGES * N, own);
  }
  UNROLLED for (int d = 0; d < 2 * N; d++) state[d * members + member] = y[d];
}
