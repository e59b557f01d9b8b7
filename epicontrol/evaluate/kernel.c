/* Runs a scalar function whose instructions are sorted into runs of one operation. See kernel.py. */

#include <math.h>

#define EACH(name, formula)                                                                  \
    case name:                                                                               \
        for (; at < end; at++) {                                                             \
            const double *a = work + left[at] * lanes, *b = work + right[at] * lanes;        \
            double result[LANES];                                                            \
            for (int lane = 0; lane < lanes; lane++) {                                       \
                const double x = a[lane], y = b[lane];                                       \
                result[lane] = formula;                                                      \
            }                                                                                \
            for (int lane = 0; lane < lanes; lane++) made[at * lanes + lane] = result[lane]; \
        }                                                                                    \
        break;

#define PARAMETERS                                                                                   \
    int count, int n_in, int n_out, const int *sizes, double **inputs, double **outputs, int runs,   \
    const int *codes, const int *ends, const int *left, const int *right, const int *results,        \
    double *work, double *made
#define ARGUMENTS count, n_in, n_out, sizes, inputs, outputs, runs, codes, ends, left, right, results, work, made

/* `inputs` and `outputs` are column-major tables, and `lanes` columns are evaluated together. */
static inline __attribute__((always_inline)) void evaluate(PARAMETERS, const int lanes, const int carry) {
    for (long first = 0; first < count; first += lanes) {
        const int used = count - first < lanes ? count - first : lanes;
        for (int lane = 0; lane < used; lane++) {
            double *slot = work + lane;
            for (int i = 0; i < n_in; i++) {
                const int carried = carry && first && i == 0, size = sizes[i];
                const double *from = carried ? outputs[0] + (first - 1) * size : inputs[i] + (first + lane) * size;
                for (int row = 0; row < size; row++, slot += lanes) *slot = from[row];
            }
        }
        for (int run = 0, at = 0; run < runs; run++) {
            const int end = ends[run];
            switch (codes[run]) { OPERATIONS }
        }
        for (int lane = 0; lane < used; lane++) {
            const int *result = results;
            for (int i = 0; i < n_out; i++) {
                const int size = sizes[n_in + i];
                double *to = outputs[i] + (first + lane) * size;
                for (int row = 0; row < size; row++) to[row] = work[*result++ * lanes + lane];
            }
        }
    }
}

void side_by_side(PARAMETERS) { evaluate(ARGUMENTS, LANES, 0); }

/* Output 0 is the next column's input 0. */
void in_turn(PARAMETERS) { evaluate(ARGUMENTS, 1, 1); }
