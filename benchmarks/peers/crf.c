/* The log partition function of a variable-order CRF by the paper's subtraction algorithm, on rescaled probabilities.
 * LANES sentences are done at once: 1 is the plain loop, and the batch size vectorises over the batch.
 * States come after their fallbacks, and a state's arcs are consecutive. `replaced` is the arc that each one overrides,
 * or the number of arcs if none. */
#include <math.h>
#include <stdlib.h>

typedef struct { float lane[LANES]; } Row;
#define EACH for (int i = 0; i < LANES; i++)

void log_partition(int states, int arcs, int tags, int length, int batch, const int *bounds, const int *fallback,
                   const int *label, const int *target, const int *replaced, const float *log_weight,
                   const float *emissions, float *result) {
  float *restrict weight = malloc(arcs * sizeof(float));
  Row *restrict after = malloc(states * sizeof(Row)), *restrict before = malloc(states * sizeof(Row));
  Row *restrict term = calloc(arcs + 1, sizeof(Row)), *restrict score = malloc(tags * sizeof(Row));
  for (int a = 0; a < arcs; a++) weight[a] = expf(log_weight[a]);
  for (int first = 0; first < batch; first += LANES) {
    float total[LANES] = {0};
    for (int q = 0; q < states; q++) EACH after[q].lane[i] = 1;
    for (int t = length - 1; t >= 0; t--) {
      EACH for (int k = 0; k < tags; k++) score[k].lane[i] = expf(emissions[((first + i) * length + t) * tags + k]);
      for (int a = 0; a < arcs; a++) EACH term[a].lane[i] = weight[a] * score[label[a]].lane[i] * after[target[a]].lane[i];
      for (int q = 0; q < states; q++) {
        Row sum = {{0}};
        if (q) sum = before[fallback[q]];
        for (int a = bounds[q]; a < bounds[q + 1]; a++) EACH sum.lane[i] += term[a].lane[i] - term[replaced[a]].lane[i];
        before[q] = sum;
      }
      Row scale;
      EACH { total[i] += logf(before[0].lane[i]); scale.lane[i] = 1 / before[0].lane[i]; }
      for (int q = 0; q < states; q++) EACH after[q].lane[i] = before[q].lane[i] * scale.lane[i];
    }
    EACH result[first + i] = total[i];
  }
  free(weight), free(after), free(before), free(term), free(score);
}
