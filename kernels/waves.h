// Plane waves: to and from the columns that the FFTs work on, and the work in real space between.
//
// A field of `size` doubles is complex coefficients, then zeros. If `paired`, fields are real functions:
// they hold half the sphere, times sqrt(2) except at the index `origin`, and go two to a transform.

struct Complex {
    double re;
    double im;
};

INLINE Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE Complex complex_at(const double* array, Index i) { return {array[2 * i], array[2 * i + 1]}; }
INLINE void put(double* array, Index i, Complex value) {
    array[2 * i] = value.re;
    array[2 * i + 1] = value.im;
}

// What goes into a transform of two real functions, from their coefficients: at G, or with `sign` -1 at -G.
INLINE Complex joined(Complex a, Complex b, double sign, bool is_origin) {
    const double factor = is_origin ? 1.0 : 0.7071067811865476;
    return {factor * (a.re - sign * b.im), factor * (sign * a.im + b.re)};
}

// columns[z][transform][column], from entries[z][column]: a coefficient's index i, -1 outside the
// sphere, or -2 - i for the conjugate of coefficient i. A group is one z of one transform.
KERNEL(pack_waves, int transforms, int width, const int* entries, int paired, int origin, int fields, Index size,
       const double* source, double* columns) {
    FOR_GROUPS(g) {
        const Index first = g % transforms * (paired + 1);
        const double* a = source + first * size;
        const double* b = a + size;
        const int* row = entries + g / transforms * width;
        FOR_SPAN(column, width) {
            const int entry = row[column];
            const int i = entry < 0 ? -2 - entry : entry;
            Complex value = {0.0, 0.0};
            if (entry != -1) value = complex_at(a, i);
            if (entry != -1 && paired) {
                const Complex other = first + 1 < fields ? complex_at(b, i) : Complex{0.0, 0.0};
                value = joined(value, other, entry < 0 ? -1.0 : 1.0, i == origin);
            }
            put(columns, g * width + column, value);
        }
    }
}

// base + scale (norm waves + kinetic source) for one field, with scale times i if `imaginary`. `terms` is 0 for the
// waves alone, 1 with the kinetic energy, and 2 with `base` too.
struct WaveSum {
    int paired;
    int terms;
    Index from;  // the field that is read
    double norm;
    Complex factor;
    const double* kinetic;
    const double* source;
    const double* base;

    // Coefficient i, from its transform's values at G and at -G.
    INLINE Complex at(int i, Complex value, Complex mirror, bool is_origin) const {
        double weight = norm;
        if (paired) {
            value = from % 2 ? Complex{value.im + mirror.im, mirror.re - value.re}
                             : Complex{value.re + mirror.re, value.im - mirror.im};
            weight *= is_origin ? 0.5 : 0.7071067811865476;
        }
        const Complex own = terms > 0 ? complex_at(source, i) : Complex{0.0, 0.0};
        const Complex start = terms > 1 ? complex_at(base, i) : Complex{0.0, 0.0};
        value = factor * Complex{weight * value.re + kinetic[2 * i] * own.re,
                                 weight * value.im + kinetic[2 * i] * own.im};
        return {start.re + value.re, start.im + value.im};
    }
};

INLINE WaveSum wave_sum(Index field, int paired, Index size, double norm, int terms, const double* kinetic,
                        const double* source, double scale, int imaginary, const double* base) {
    const Index from = paired ? source_field(field, imaginary) : field;
    const Complex factor = paired ? Complex{signed_scale(scale, field, imaginary), 0.0}
                           : imaginary ? Complex{0.0, scale} : Complex{scale, 0.0};
    return {paired, terms, from, norm, factor, kinetic, source + from * size, base + field * size};
}

// out = the WaveSum of each field. Coefficient i is read from the columns at
// places[i] = (z, column, z of -G, column of -G). A group is 1024 coefficients of one field.
KERNEL(unpack_waves, int transforms, int width, const int* places, int paired, int origin, int count, Index size,
       const double* columns, double norm, int terms, const double* kinetic, const double* source, double scale,
       int imaginary, const double* base, double* out) {
    const int chunks = int((size / 2 + 1023) / 1024);
    FOR_TABLE(field, chunk, chunks) {
        const WaveSum sum = wave_sum(field, paired, size, norm, terms, kinetic, source, scale, imaginary, base);
        const double* own = columns + 2 * (sum.from / (paired + 1)) * width;
        const auto at = [&](const int* place) INLINE_LAMBDA {
            return complex_at(own, Index(place[0]) * transforms * width + place[1]);
        };
        const int first = int(chunk) * 1024;
        const int length = size / 2 - first < 1024 ? int(size / 2 - first) : 1024;
        FOR_SPAN(offset, length) {
            const int i = first + offset;
            put(out + field * size, i,
                i < count ? sum.at(i, at(places + 4 * i), at(places + 4 * i + 2), i == origin) : Complex{0.0, 0.0});
        }
    }
}

// planes[z][transform][point] *= potential[z][point], whose planes lie `pitch` apart. A group is a plane.
KERNEL(scale_planes, int transforms, int points, int pitch, const double* potential, double* planes) {
    FOR_GROUPS(g) {
        const double* factors = potential + g / transforms * pitch;
        double* plane = planes + 2 * g * points;
        FOR_SPAN(i, points) {
            plane[2 * i] *= factors[i];
            plane[2 * i + 1] *= factors[i];
        }
    }
}

// density[z][point] += the squares of the planes' real and imaginary parts, each with its own weight
// for each transform. A group is 512 points of one z.
KERNEL(add_plane_density, int transforms, int points, int pitch, const double* weights, const double* planes,
       double* density) {
    const int chunks = (points + 511) / 512;
    FOR_TABLE(z, chunk, chunks) {
        const int first = int(chunk) * 512;
        const int length = points - first < 512 ? points - first : 512;
        double* to = density + z * pitch + first;
        for (int transform = 0; transform < transforms; ++transform) {
            const double* from = planes + 2 * ((z * transforms + transform) * points + first);
            const double a = weights[2 * transform];
            const double b = weights[2 * transform + 1];
            FOR_SPAN(i, length) to[i] += a * from[2 * i] * from[2 * i] + b * from[2 * i + 1] * from[2 * i + 1];
        }
    }
}

// A function on an atom: shapes[row][i] (-i)^l exp(-i G_i . R). functions[f] is (atom, row, l). The
// exponential is the product of three entries of the atom's `phases`, which indices[i] names.
struct AtomWave {
    const double* shape;
    const double* phases;
    const int* indices;
    Complex turn;

    INLINE Complex at(int i) const {
        const int* m = indices + 3 * i;
        const Complex phase = complex_at(phases, m[0]) * complex_at(phases, m[1]) * complex_at(phases, m[2]);
        return Complex{turn.re * shape[i], turn.im * shape[i]} * phase;
    }
};

INLINE AtomWave atom_wave(Index f, const int* functions, int count, const double* shapes, const int* indices,
                          int phase_count, const double* phases) {
    const int l = functions[3 * f + 2];
    return {shapes + Index(functions[3 * f + 1]) * count, phases + 2 * Index(functions[3 * f]) * phase_count, indices,
            {l % 2 ? 0.0 : 1.0 - l, l % 2 ? l - 2.0 : 0.0}};
}

INLINE int chunk_length(int first, int count) { return count - first < 1024 ? count - first : 1024; }

// out[f] = function f. A group is 1024 coefficients of one function.
KERNEL(atom_waves, const int* functions, int count, const double* shapes, const int* indices, int phase_count,
       const double* phases, Index size, double* out) {
    const int chunks = (count + 1023) / 1024;
    FOR_TABLE(f, chunk, chunks) {
        const AtomWave wave = atom_wave(f, functions, count, shapes, indices, phase_count, phases);
        const int first = int(chunk) * 1024;
        FOR_SPAN(i, chunk_length(first, count)) put(out + f * size, first + i, wave.at(first + i));
    }
}

// gradients[f][chunk] = the chunk's share of Re <grad function f|source[f]>. A group is one chunk of one function.
KERNEL(atom_wave_gradients, const int* functions, int count, const double* shapes, const int* indices,
       int phase_count, const double* phases, const double* vectors, Index size, const double* source,
       double* gradients) {
    const int chunks = (count + 1023) / 1024;
    FOR_TABLE(f, chunk, chunks) {
        const AtomWave wave = atom_wave(f, functions, count, shapes, indices, phase_count, phases);
        double sum[3] = {0.0, 0.0, 0.0};
        const int first = int(chunk) * 1024;
        FOR_SPAN(offset, chunk_length(first, count)) {
            const int i = first + offset;
            const Complex p = wave.at(i);
            const Complex w = complex_at(source + f * size, i);
            UNROLL for (int axis = 0; axis < 3; ++axis)
                sum[axis] += vectors[3 * i + axis] * (p.re * w.im - p.im * w.re);
        }
        UNROLL for (int axis = 0; axis < 3; ++axis)
            store_group_sum(gradients + 3 * (f * chunks + chunk) + axis, sum[axis]);
    }
}
