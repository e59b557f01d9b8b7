/* Runs a scalar function whose instructions are sorted into runs of one operation. See kernel.py. */

#include <math.h>
#include <string.h>

#define EACH(name, formula)                                          \
    case name:                                                       \
        for (; at < end; at++) {                                     \
            const double x = work[left[at]], y = work[right[at]];    \
            made[at] = formula;                                      \
        }                                                            \
        break;

/* `inputs` and `outputs` are column-major tables. If `carry`, output 0 is the next column's input 0. */
void repeat(int count, int carry, int n_in, int n_out, const int *sizes, double **inputs, double **outputs,
            int runs, const int *codes, const int *ends, const int *left, const int *right,
            const int *results, double *work, double *made) {
    for (long column = 0; column < count; column++) {
        double *slot = work;
        for (int i = 0; i < n_in; slot += sizes[i++]) {
            int carried = carry && column && i == 0;
            const double *from = carried ? outputs[0] + (column - 1) * sizes[0] : inputs[i] + column * sizes[i];
            memcpy(slot, from, sizes[i] * sizeof(double));
        }
        for (int run = 0, at = 0; run < runs; run++) {
            const int end = ends[run];
            switch (codes[run]) { OPERATIONS }
        }
        const int *result = results;
        for (int i = 0; i < n_out; i++) {
            const int size = sizes[n_in + i];
            double *to = outputs[i] + column * size;
            for (int row = 0; row < size; row++) to[row] = work[*result++];
        }
    }
}
