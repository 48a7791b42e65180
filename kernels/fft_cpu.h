// Complex Fourier transforms for the `cpu` back end: Stockham's passes, on four lines at once in the nearest cache.
// The libraries' wheels are built for the oldest x86-64, and take two to three times as long.
#include <vector>
#ifdef __AVX__
#include <immintrin.h>
#endif

struct Phasors {
    Lanes re, im;
    INLINE Phasors operator+(const Phasors& b) const { return {re + b.re, im + b.im}; }
    INLINE Phasors operator-(const Phasors& b) const { return {re - b.re, im - b.im}; }
    INLINE Phasors times(double c, double s) const { return {re * c - im * s, re * s + im * c}; }
};

constexpr double TURN = 6.283185307179586476925;

// x exp(-2 pi i k / n), for k and n that are constants after unrolling.
INLINE Phasors turned(const Phasors& x, int k, int n) {
    if (k % n == 0) return x;
    if (4 * k == n) return {x.im, -x.re};
    return x.times(__builtin_cos(TURN * k / n), -__builtin_sin(TURN * k / n));
}

constexpr int first_factor(int n) { return n % 4 == 0 && n > 4 ? 4 : n % 2 == 0 ? 2 : n % 3 == 0 ? 3 : n; }

// out[k] = sum of x[j] exp(-2 pi i j k / N), in registers.
template <int N>
INLINE void butterfly(const Phasors (&x)[N], Phasors (&out)[N]) {
    constexpr int A = first_factor(N), B = N / A;
    if constexpr (N == 2) {
        out[0] = x[0] + x[1], out[1] = x[0] - x[1];
    } else if constexpr (B == 1) {  // an odd prime: cosines of the sums, and sines of the differences
        out[0] = x[0];
        UNROLL for (int k = 1; 2 * k < N; ++k) {
            Phasors even = x[0], odd = {};
            UNROLL for (int j = 1; 2 * j < N; ++j) {
                const double c = __builtin_cos(TURN * (j * k % N) / N), s = __builtin_sin(TURN * (j * k % N) / N);
                const Phasors sum = x[j] + x[N - j], gap = x[j] - x[N - j], term = {s * gap.im, -s * gap.re};
                even = even + Phasors{c * sum.re, c * sum.im};
                odd = j == 1 ? term : odd + term;
            }
            out[0] = out[0] + (x[k] + x[N - k]), out[k] = even + odd, out[N - k] = even - odd;
        }
    } else {  // Good and Thomas's indices need no twiddles, but factors with nothing in common
        constexpr bool COPRIME = A % B != 0 && B % A != 0;
        Phasors column[A], columns[B][A], row[B], result[B];
        UNROLL for (int b = 0; b < B; ++b) {
            UNROLL for (int a = 0; a < A; ++a) column[a] = x[COPRIME ? (B * a + A * b) % N : B * a + b];
            butterfly(column, columns[b]);
        }
        UNROLL for (int a = 0; a < A; ++a) {
            UNROLL for (int b = 0; b < B; ++b) row[b] = turned(columns[b][a], COPRIME ? 0 : a * b, N);
            butterfly(row, result);
            UNROLL for (int b = 0; b < B; ++b) out[a + A * b] = result[COPRIME ? (a + A * b) % B : b];
        }
    }
}

// Four lines of the caller's array. The inverse transform is the conjugate's.
struct Lines {
    double* starts[EDGE];
    Index step;
    double sign;

    // Two complex numbers from two places. Compilers make slow shuffles of the plain form.
#ifdef __AVX__
    static INLINE Lanes read(const double* low, const double* high) { return _mm256_loadu2_m128d(high, low); }
    static INLINE void write(double* low, double* high, Lanes x) { _mm256_storeu2_m128d(high, low, x); }
#else
    static INLINE Lanes read(const double* low, const double* high) { return Lanes{low[0], low[1], high[0], high[1]}; }
    static INLINE void write(double* low, double* high, Lanes x) { low[0] = x[0], low[1] = x[1], high[0] = x[2], high[1] = x[3]; }
#endif

    INLINE Phasors get(Index i) const {
        const Lanes a = read(starts[0] + i * step, starts[2] + i * step), b = read(starts[1] + i * step, starts[3] + i * step);
        return {shuffle<0, 4, 2, 6>(a, b), sign * shuffle<1, 5, 3, 7>(a, b)};
    }
    INLINE void put(Index i, const Phasors& x) const {
        write(starts[0] + i * step, starts[2] + i * step, shuffle<0, 4, 2, 6>(x.re, sign * x.im));
        write(starts[1] + i * step, starts[3] + i * step, shuffle<1, 5, 3, 7>(x.re, sign * x.im));
    }
};

struct Buffer {
    Phasors* values;
    INLINE Phasors get(Index i) const { return values[i]; }
    INLINE void put(Index i, const Phasors& x) const { values[i] = x; }
};

// Splits each of `done` interleaved transforms of length R `left` into R of length `left`.
template <int R, bool IS_LAST, class From, class To>
void fourier_pass(Index done, Index left, const double* roots, const From from, const To to) {
    for (Index p = 0; p < (IS_LAST ? 1 : left); ++p)
        for (Index q = 0; q < done; ++q) {
            Phasors x[R], y[R];
            UNROLL for (int j = 0; j < R; ++j) x[j] = from.get(q + done * (p + left * j));
            butterfly(x, y);
            UNROLL for (int k = 0; k < R; ++k) {
                const double* root = roots + 2 * done * p * k;
                to.put(q + done * (R * p + k), IS_LAST || k == 0 ? y[k] : y[k].times(root[0], root[1]));
            }
        }
}

template <bool IS_LAST, int LARGEST, class... Arguments>
INLINE void pass_of(int radix, Arguments... arguments) {
    if (radix == LARGEST) fourier_pass<LARGEST, IS_LAST>(arguments...);
    else if constexpr (LARGEST > 2) pass_of<IS_LAST, LARGEST - 1>(radix, arguments...);
}

// The plan holds the counts and steps of two axes of lines, then the lines' length and step, and two or more
// radices. Steps count doubles. roots[k] = exp(-2 pi i k / length).
extern "C" void transform_lines(int threads, const Index* plan, const double* roots, double sign, double* data) {
    const Index inner = plan[2], count = plan[0] * inner, length = plan[4];
#pragma omp parallel num_threads(threads) if (threads > 1)
    {
        static thread_local std::vector<Phasors> work;
        work.resize(2 * length > Index(work.size()) ? 2 * length : work.size());
#pragma omp for schedule(static)
        for (Index first = 0; first < count; first += EDGE) {
            Lines lines = {{}, plan[5], sign};
            for (Index n = 0, row = first / inner, column = first % inner; n < EDGE; ++n) {
                lines.starts[n] = data + row * plan[1] + column * plan[3];
                if (first + n + 1 < count && ++column == inner) column = 0, ++row;  // the last line may repeat
            }
            Buffer from = {work.data()}, to = {work.data() + length};
            const Index* radix = plan + 6;
            Index done = *radix;
            pass_of<false, 12>(*radix, Index(1), length / done, roots, lines, from);
            for (++radix; done * *radix < length; done *= *radix++, std::swap(from, to))
                pass_of<false, 5>(*radix, done, length / done / *radix, roots, from, to);
            pass_of<true, 12>(*radix, done, Index(1), roots, from, lines);
        }
    }
}
