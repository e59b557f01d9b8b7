/* Runs a scalar function whose instructions are sorted into runs of one operation. See kernel.py. */

/* ctypes loads this library, but on Windows setuptools links it only if it is a module too. */
#if defined(_WIN32) || __has_include(<Python.h>)
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel"};
PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&module); }
#endif

#include <math.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

#ifdef _MSC_VER
#define INLINED __forceinline
#else
#define INLINED inline __attribute__((always_inline))
#endif

#define LANES 8

/* By CasADi's names. */
#define OPERATIONS(X)                                                                               \
    X(ADD, x + y) X(SUB, x - y) X(MUL, x * y) X(DIV, x / y) X(NEG, -x) X(SQ, x * x) X(TWICE, 2 * x) \
    X(INV, 1 / x) X(LT, x < y) X(LE, x <= y) X(NOT, !x) X(IF_ELSE_ZERO, x ? y : 0)                  \
    X(POW, pow(x, y)) X(CONSTPOW, pow(x, y)) X(FMAX, fmax(x, y)) X(FMIN, fmin(x, y))                \
    X(EXP, exp(x)) X(LOG, log(x)) X(SQRT, sqrt(x)) X(SIN, sin(x)) X(COS, cos(x)) X(SINH, sinh(x))   \
    X(COSH, cosh(x)) X(TANH, tanh(x)) X(FABS, fabs(x))

#define NUMBERED(name, formula) name,
#define SPELT(name, formula) #name " "
enum { OPERATIONS(NUMBERED) };
EXPORTED const char *operation_names = OPERATIONS(SPELT);
EXPORTED const int lane_count = LANES;

#define EACH(name, formula)                                                                  \
    case name:                                                                               \
        for (; at < end; at++) {                                                             \
            const double *a = work + left[at] * lanes, *b = work + right[at] * lanes;        \
            double result[LANES];                                                            \
            for (int lane = 0; lane < lanes; lane++) {                                       \
                const double x = a[lane], y = b[lane];                                       \
                (void)y;                                                                     \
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
static INLINED void evaluate(PARAMETERS, const int lanes, const int carry) {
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
            switch (codes[run]) { OPERATIONS(EACH) }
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

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
__attribute__((target_clones("avx2", "default")))
#endif
EXPORTED void side_by_side(PARAMETERS) { evaluate(ARGUMENTS, LANES, 0); }

/* Output 0 is the next column's input 0. */
EXPORTED void in_turn(PARAMETERS) { evaluate(ARGUMENTS, 1, 1); }
