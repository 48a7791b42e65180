// Complex Fourier transforms for the `cpu` back end: Stockham's passes, on four lines at once in the nearest cache.
// The libraries' wheels are built for the oldest x86-64, and take two to three times as long.
#include <algorithm>
#include <vector>

struct Phasors {
    Lanes re;
    Lanes im;
    Phasors() = default;
    INLINE Phasors(Lanes re, Lanes im) : re(re), im(im) {}
    INLINE Phasors(const Phasors& b) : re(b.re), im(b.im) {}  // GCC's own copies go through memory
    INLINE void operator=(const Phasors& b) {
        re = b.re;
        im = b.im;
    }
    INLINE Phasors operator+(const Phasors& b) const { return {re + b.re, im + b.im}; }
    INLINE Phasors operator-(const Phasors& b) const { return {re - b.re, im - b.im}; }
    INLINE Phasors operator*(double c) const { return {re * c, im * c}; }
    INLINE Phasors times(double c, double s) const { return {re * c - im * s, re * s + im * c}; }
    INLINE Phasors swapped() const { return {im, re}; }  // before and after a transform, this inverts it
};

constexpr double TURN = 6.283185307179586476925;

// x exp(-2 pi i k / n), for k and n that are constants after unrolling.
INLINE Phasors turned(const Phasors& x, int k, int n) {
    if (k % n == 0) return x;
    if (4 * k == n) return {x.im, -x.re};
    return x.times(__builtin_cos(TURN * k / n), -__builtin_sin(TURN * k / n));
}

INLINE int with_remainders(int a, int A, int b, int B) {
    UNROLL for (int n = 0; n < B; ++n)
        if ((a + A * n) % B == b) return a + A * n;
    return 0;
}

constexpr int first_factor(int n) { return n % 4 == 0 && n > 4 ? 4 : n % 2 == 0 ? 2 : n % 3 == 0 ? 3 : n; }

// put(k, the sum of get(j) exp(-2 pi i j k / N)). Values are fetched late and put early, since registers are few.
template <int N, class Get, class Put>
INLINE void butterfly(Get get, Put put) {
    constexpr int A = first_factor(N);
    constexpr int B = N / A;
    if constexpr (N == 2) {
        const Phasors a = get(0);
        const Phasors b = get(1);
        put(0, a + b);
        put(1, a - b);
    } else if constexpr (B == 1) {  // an odd prime: cosines of the sums, and sines of the differences
        Phasors sums[N / 2];
        Phasors gaps[N / 2];
        UNROLL for (int j = 1; 2 * j < N; ++j) {
            const Phasors a = get(j);
            const Phasors b = get(N - j);
            sums[j - 1] = a + b;
            gaps[j - 1] = a - b;
        }
        const Phasors first = get(0);
        Phasors total = first;
        UNROLL for (int j = 1; 2 * j < N; ++j) total = total + sums[j - 1];
        put(0, total);
        UNROLL for (int k = 1; 2 * k < N; ++k) {
            const double unit = __builtin_sin(TURN * k / N);  // taken out, so that every product joins a sum
            Phasors even = first;
            Phasors odd = gaps[0];
            UNROLL for (int j = 1; 2 * j < N; ++j) {
                even = even + sums[j - 1] * __builtin_cos(TURN * (j * k % N) / N);
                if (j > 1) odd = odd + gaps[j - 1] * (__builtin_sin(TURN * (j * k % N) / N) / unit);
            }
            put(k, Phasors{even.re + unit * odd.im, even.im - unit * odd.re});
            put(N - k, Phasors{even.re - unit * odd.im, even.im + unit * odd.re});
        }
    } else {  // Good and Thomas's indices need no twiddles, but factors with nothing in common
        constexpr bool COPRIME = A % B != 0 && B % A != 0;
        Phasors columns[B][A];
        UNROLL for (int b = 0; b < B; ++b)
            butterfly<A>([&](int a) INLINE_LAMBDA { return get(COPRIME ? (B * a + A * b) % N : B * a + b); },
                         [&](int a, const Phasors& x) INLINE_LAMBDA { columns[b][a] = x; });
        UNROLL for (int a = 0; a < A; ++a)
            butterfly<B>([&](int b) INLINE_LAMBDA { return turned(columns[b][a], COPRIME ? 0 : a * b, N); },
                         [&](int b, const Phasors& x) INLINE_LAMBDA {
                             put(COPRIME ? with_remainders(a, A, b, B) : a + A * b, x);
                         });
    }
}

// Where a transform finds its line, or leaves it.
struct Buffer {
    Phasors* values;
    INLINE Phasors get(Index i) const { return values[i]; }
    INLINE void put(Index i, const Phasors& x) const { values[i] = x; }
};

struct Indexed {
    Phasors* values;
    const int* bytes;  // from `values` to each element
    INLINE Phasors get(Index i) const { return *(Phasors*)((char*)values + bytes[i]); }
    INLINE void put(Index i, const Phasors& x) const { *(Phasors*)((char*)values + bytes[i]) = x; }
};

// Ends an inverse transform, and multiplies its result.
struct Scaled {
    Phasors* values;
    const Lanes* factors;
    INLINE void put(Index i, const Phasors& x) const { values[i] = {x.im * factors[i], x.re * factors[i]}; }
};

// Splits each of `done` interleaved transforms of length R `left` into R of length `left`.
template <int R, bool IS_LAST, class From, class To>
void fourier_pass(Index done, Index left, const double* roots, const From from, const To to) {
    const auto split = [&](Index p, Index q, Index done) INLINE_LAMBDA {
        butterfly<R>([&](int j) INLINE_LAMBDA { return from.get(q + done * (p + left * j)); },
                     [&](int k, const Phasors& y) INLINE_LAMBDA {
                         const double* root = roots + 2 * (R * p + k);
                         to.put(q + done * (R * p + k), IS_LAST || k == 0 ? y : y.times(root[0], root[1]));
                     });
    };
    if constexpr (IS_LAST) {
        left = 1;
        for (Index q = 0; q < done; ++q) split(0, q, done);
    } else if (done == 1) {
        for (Index p = 0; p < left; ++p) split(p, 0, 1);
    } else if constexpr (R <= 5) {
        for (Index p = 0; p < left; ++p)
            for (Index q = 0; q < done; ++q) split(p, q, done);
    }
}

// A pass of any odd radix, as plain sums. The roots of the radix itself follow the pass's.
template <class From, class To>
void odd_pass(Index radix, Index done, Index left, const double* roots, const From from, const To to) {
    const double* own = roots + 2 * radix * left;
    for (Index p = 0; p < left; ++p)
        for (Index q = 0; q < done; ++q)
            for (Index k = 0; 2 * k < radix; ++k) {
                Phasors even = from.get(q + done * p);
                Phasors odd = {};
                Index turn = k;  // j k modulo the radix
                for (Index j = 1; 2 * j < radix; ++j) {
                    const Phasors a = from.get(q + done * (p + left * j));
                    const Phasors b = from.get(q + done * (p + left * (radix - j)));
                    const double c = own[2 * turn];
                    const double s = own[2 * turn + 1];
                    even = even + Phasors{c * (a.re + b.re), c * (a.im + b.im)};
                    odd = odd + Phasors{s * (b.im - a.im), s * (a.re - b.re)};
                    turn += turn + k < radix ? k : k - radix;
                }
                const Index up = radix * p + k;
                const Index down = radix * p + (radix - k) % radix;
                to.put(q + done * up, (even + odd).times(roots[2 * up], roots[2 * up + 1]));
                to.put(q + done * down, (even - odd).times(roots[2 * down], roots[2 * down + 1]));
            }
}

template <bool IS_LAST, int LARGEST, class... Arguments>
INLINE void pass_of(int radix, Arguments... arguments) {
    if (radix == LARGEST) fourier_pass<LARGEST, IS_LAST>(arguments...);
    else if constexpr (LARGEST > 2) pass_of<IS_LAST, LARGEST - 1>(radix, arguments...);
    else odd_pass(radix, arguments...);
}

// Two or more passes, as `compute/fourier/fused.py` plans them.
struct Axis {
    Index length;
    Index passes;
    const int* radices;
    const double* roots;  // for each pass, [left][radix] and then [radix]

    // `from` may be `to`. `work` holds two lines.
    template <class From, class To>
    void transform(const From from, const To to, Phasors* work) const {
        Buffer last = {work};
        Buffer next = {work + length};
        Index done = radices[0];
        Index left = length / done;
        pass_of<false, 12>(done, Index(1), left, roots, from, last);
        const double* own = roots + 2 * done * (left + 1);
        for (const int* radix = radices + 1; radix < radices + passes - 1; ++radix) {
            left /= *radix;
            pass_of<false, 5>(*radix, done, left, own, last, next);
            done *= *radix;
            own += 2 * *radix * (left + 1);
            std::swap(last, next);
        }
        pass_of<true, 12>(left, done, Index(1), own, last, to);
    }
};

// Four lines of complex numbers as NumPy stores them. Where lanes share a line, the lowest one's values stay.
struct Lines {
    double* starts[EDGE];

    // Two complex numbers from two places. Compilers make slow shuffles of the plain form.
#ifdef __AVX__
    static INLINE Lanes read(const double* low, const double* high) { return _mm256_loadu2_m128d(high, low); }
    static INLINE void write(double* to, Lanes x, int half) {
        _mm_storeu_pd(to, half ? _mm256_extractf128_pd(x, 1) : _mm256_castpd256_pd128(x));
    }
#else
    static INLINE Lanes read(const double* low, const double* high) { return Lanes{low[0], low[1], high[0], high[1]}; }
    static INLINE void write(double* to, Lanes x, int half) {
        to[0] = x[2 * half];
        to[1] = x[2 * half + 1];
    }
#endif

    // The two doubles at this offset.
    INLINE Phasors get(Index at) const {
        const Lanes a = read(starts[0] + at, starts[2] + at);
        const Lanes b = read(starts[1] + at, starts[3] + at);
        return {shuffle<0, 4, 2, 6>(a, b), shuffle<1, 5, 3, 7>(a, b)};
    }
    INLINE void put(Index at, const Phasors& x) const {
        const Lanes halves[2] = {shuffle<0, 4, 2, 6>(x.re, x.im), shuffle<1, 5, 3, 7>(x.re, x.im)};
        UNROLL for (int lane = EDGE - 1; lane >= 0; --lane) write(starts[lane] + at, halves[lane % 2], lane / 2);
    }

    // As lines of real numbers: row[i] has the i-th of each.
    INLINE void read_reals(Index length, Lanes* row) const {
        for (Index i = 0; i + 1 < length; i += 2) {
            const Phasors pair = get(i);
            row[i] = pair.re;
            row[i + 1] = pair.im;
        }
        const Index i = length - 1;
        if (length % 2) row[i] = Lanes{starts[0][i], starts[1][i], starts[2][i], starts[3][i]};
    }
    template <class Value>
    INLINE void write_reals(Index length, Value value) const {
        for (Index i = 0; i + 1 < length; i += 2) put(i, {value(i), value(i + 1)});
        if (length % 2)
            UNROLL for (int lane = EDGE - 1; lane >= 0; --lane) starts[lane][length - 1] = value(length - 1)[lane];
    }
};

// A thread's own space, which its next request reuses.
inline Phasors* work_space(Index size) {
    static thread_local std::vector<Phasors> space;
    if (Index(space.size()) < size + 1) space.resize(size + 1);
    return (Phasors*)((Index(space.data()) + 63) / 64 * 64);  // an element to a cache line
}
