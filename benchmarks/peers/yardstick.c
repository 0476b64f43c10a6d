/* What one core can do: the N-particle half of an OVSMC step on stochastic volatility.

   It resamples, proposes through two networks, weights, and sums the model's gradient. It has no
   L-particle step and no optimizer, checks nothing and keeps no history. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { HIDDEN = 4 };

typedef struct {
    float hidden[2][3][HIDDEN], output[2][HIDDEN + 1];
} Networks;

static inline float draw(uint32_t counter) {
    uint32_t z = counter * 0x9E3779B9u;
    z = (z ^ z >> 16) * 0x85EBCA6Bu;
    z = (z ^ z >> 13) * 0xC2B2AE35u;
    return ((int32_t)(z >> 9) + 0.5f) * 0x1p-23f;
}

static inline float network(const Networks *nets, int k, float x, float y) {
    const float(*in)[HIDDEN] = nets->hidden[k];
    float value = nets->output[k][HIDDEN];
    for (int h = 0; h < HIDDEN; h++)
        value += nets->output[k][h] * fmaxf(x * in[0][h] + y * in[1][h] + in[2][h], 0);
    return value;
}

/* Systematic resampling: owner[j] is the particle whose interval holds j + offset. */
static void allot(int n, const float *weights, float total, float offset, int *owner) {
    double edge = 1 - offset, scale = (double)n / total;
    for (int j = 0; j < n; j++) owner[j] = 0;
    for (int i = 1; i < n; i++) owner[(int)(edge += scale * weights[i - 1])] = i;
    for (int j = 1, last = owner[0]; j < n; j++) owner[j] = last = owner[j] > last ? owner[j] : last;
}

/* Returns the log-likelihood, and adds the gradients to `score`. n is even. */
double filter(int n, int steps, const float *returns, const float *theta, const Networks *given,
              double *score) {
    const Networks nets = *given;
    const float alpha = theta[0], sigma = theta[1], beta = theta[2];
    float *restrict x = calloc(n, sizeof *x), *restrict parent = calloc(n, sizeof *parent);
    float *restrict noise = calloc(n, sizeof *noise), *restrict weights = calloc(n, sizeof *weights);
    int *owner = calloc(n + 2, sizeof *owner);
    double log_likelihood = 0;
    float total = 0;
    for (int t = 0; t < steps; t++) {
        const uint32_t base = (uint32_t)t * (n + 1);
        if (t) {
            allot(n, weights, total, draw(base + n), owner);
            for (int i = 0; i < n; i++) parent[i] = x[owner[i]];
        }
        for (int i = 0; i < n / 2; i++) {
            float radius = sqrtf(-2 * logf(draw(base + i))), turn = draw(base + n / 2 + i);
            noise[i] = radius * cosf(6.2831853f * turn);
            noise[n / 2 + i] = radius * cosf(6.2831853f * (turn - 0.25f));
        }
        const float y = returns[t], square = y * y / (beta * beta);
        const float scale = t ? sigma : sigma / sqrtf(1 - alpha * alpha);
        float by_alpha = 0, by_sigma = 0, by_beta = 0;
        total = 0;
        for (int i = 0; i < n; i++) {
            float stretch = network(&nets, 1, parent[i], y);
            float shock = network(&nets, 0, parent[i], y) + expf(stretch) * noise[i];
            x[i] = alpha * parent[i] + scale * shock;
            float misfit = square * expf(-x[i]);
            float w = expf(stretch + (noise[i] * noise[i] - shock * shock - misfit - x[i]) / 2);
            total += weights[i] = w;
            by_alpha += w * shock * parent[i];
            by_sigma += w * (shock * shock - 1);
            by_beta += w * (misfit - 1);
        }
        log_likelihood += log(total / n / (beta * sqrt(2 * M_PI)));
        score[0] += by_alpha / total / sigma;
        score[1] += by_sigma / total / sigma;
        score[2] += by_beta / total / beta;
    }
    free(x), free(parent), free(noise), free(weights), free(owner);
    return log_likelihood;
}
