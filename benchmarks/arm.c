/* The paper's arm under a tabulated input: explicit Runge-Kutta, vectorised over members.
 * STAGES and the tableau A, with the solution's weights as its last row, come from
 * tableau.h, which sweep_peers.py writes. */
#include <math.h>

#include "tableau.h"

#define LANES 32
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; i++)

/* `state` is (4, members), with members a multiple of LANES; `input` is (steps, STAGES, 2). */
void sweep(double *state, long members, const double *input, long steps, double h) {
#pragma omp parallel for schedule(static)
  for (long first = 0; first < members; first += LANES) {
    _Alignas(64) double y[4][LANES], x[4][LANES], k[STAGES][4][LANES], sine[LANES], cosine[LANES];
    for (int d = 0; d < 4; d++) EACH_LANE x[d][i] = y[d][i] = state[d * members + first + i];
    for (long step = 0; step < steps; step++) {
#pragma GCC unroll 16
      for (int s = 0; s < STAGES; s++) {
        const double *u = input + 2 * (step * STAGES + s);
        /* Apart, or GCC merges them into a sincos that it cannot vectorise. */
        EACH_LANE sine[i] = sin(x[0][i]);
        EACH_LANE cosine[i] = cos(x[0][i]);
        EACH_LANE {
          double r = x[1][i], omega = x[2][i], speed = x[3][i];
          k[s][0][i] = omega;
          k[s][1][i] = speed;
          k[s][2][i] = (u[0] - (40 * r * speed + 100) * omega - 196 * r * cosine[i]) / (20 * r * r);
          k[s][3][i] = (u[1] - 50 * speed) * 0.05 + r * omega * omega - 9.8 * sine[i];
        }
        for (int d = 0; d < 4; d++) EACH_LANE {
          double sum = 0;
#pragma GCC unroll 16
          for (int j = 0; j <= s; j++) sum += A[s][j] * k[j][d][i];
          x[d][i] = y[d][i] + h * sum;
        }
      }
      for (int d = 0; d < 4; d++) EACH_LANE y[d][i] = x[d][i];
    }
    for (int d = 0; d < 4; d++) EACH_LANE state[d * members + first + i] = y[d][i];
  }
}
