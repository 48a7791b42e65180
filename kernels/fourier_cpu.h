// The stages of three-dimensional FFTs for the `cpu` back end. Each does in one pass through the cache what
// `compute/fourier/staged.py` does in several launches; that file says what they mean.

// Between coefficients and columns[z][transform][column]. The lanes are four columns, and G and -G are in one group.
struct WaveColumns {
    Axis z;
    Index width;
    Index paired;
    Index origin;
    Index count;
    Index size;
    const int* firsts;   // each group's first entry
    const int* entries;  // [coefficient, its place, its mirror's], in doubles of a line

    INLINE Lines lines(double* columns, Index transform, Index group) const {
        Lines own;
        for (Index lane = 0; lane < EDGE; ++lane)
            own.starts[lane] = columns + 2 * (transform * width + std::min(EDGE * group + lane, width - 1));
        return own;
    }
};

extern "C" void waves_to_columns(int threads, const WaveColumns* plan, Index fields, const double* source,
                                 double* columns) {
    const WaveColumns w = *plan;
    const Index transforms = (fields + w.paired) / (1 + w.paired);
    const Index groups = (w.width + EDGE - 1) / EDGE;
    FOR_PARTS(part, 4 * threads) {
        Phasors* line = work_space(3 * w.z.length);
        double* values = (double*)line;
        FOR_SHARE(job, transforms * groups, part, 4 * threads) {
            const Index transform = job / groups;
            const Index group = job % groups;
            const Index first = transform * (1 + w.paired);
            const double* a = source + first * w.size;
            const double* b = first + 1 < fields ? a + w.size : nullptr;
            const auto place = [&](int at, Complex value) INLINE_LAMBDA {
                values[at] = value.im;
                values[at + EDGE] = value.re;
            };
            std::fill(line, line + w.z.length, Phasors{});
            for (const int* entry = w.entries + 3 * w.firsts[group];
                 entry < w.entries + 3 * w.firsts[group + 1]; entry += 3) {
                const Complex own = complex_at(a, entry[0]);
                if (w.paired) {
                    const Complex other = b ? complex_at(b, entry[0]) : Complex{0.0, 0.0};
                    place(entry[2], joined(own, other, -1.0, entry[0] == w.origin));
                    place(entry[1], joined(own, other, 1.0, entry[0] == w.origin));
                } else {
                    place(entry[1], own);
                }
            }
            w.z.transform(Buffer{line}, Buffer{line}, line + w.z.length);
            const Lines out = w.lines(columns, transform, group);
            for (Index z = 0; z < w.z.length; ++z) out.put(2 * z * transforms * w.width, line[z].swapped());
        }
    }
}

// The arguments from `norm` on are those of `unpack_waves`.
extern "C" void columns_to_waves(int threads, const WaveColumns* plan, Index fields, double* columns, double norm,
                                 Index terms, const double* kinetic, const double* source, double scale,
                                 Index imaginary, const double* base, double* out) {
    const WaveColumns w = *plan;
    const Index transforms = (fields + w.paired) / (1 + w.paired);
    const Index groups = (w.width + EDGE - 1) / EDGE;
    FOR_PARTS(part, 4 * threads) {
        Phasors* line = work_space(3 * w.z.length);
        const double* values = (double*)line;
        const auto at = [&](int place) INLINE_LAMBDA { return Complex{values[place], values[place + EDGE]}; };
        FOR_SHARE(job, transforms * groups, part, 4 * threads) {
            const Index transform = job / groups;
            const Index group = job % groups;
            const Index first = transform * (1 + w.paired);
            const Lines in = w.lines(columns, transform, group);
            for (Index z = 0; z < w.z.length; ++z) line[z] = in.get(2 * z * transforms * w.width);
            w.z.transform(Buffer{line}, Buffer{line}, line + w.z.length);
            for (Index field = first; field <= first + w.paired && field < fields; ++field) {
                const WaveSum sum =
                    wave_sum(field, w.paired, w.size, norm, terms, kinetic, source, scale, imaginary, base);
                double* to = out + field * w.size;
                for (const int* entry = w.entries + 3 * w.firsts[group];
                     entry < w.entries + 3 * w.firsts[group + 1]; entry += 3)
                    put(to, entry[0], sum.at(entry[0], at(entry[1]), at(entry[2]), entry[0] == w.origin));
                if (group == 0) std::fill(to + 2 * w.count, to + w.size, 0.0);
            }
        }
    }
}

// Between a field in bricks and the half spectra of its lines, spectrum[kz][line]. A stack of bricks has 16 lines.
// The lanes are four y, and two x go in one transform.
struct BrickLines {
    Axis z;
    Index stacks;
    Index layers;
    const int* bricks;  // [stack][layer], or -1

    static INLINE Lines rows(double* field, Index brick, Index x) {
        double* first = field + brick * BRICK + x * EDGE * EDGE;
        return {{first, first + EDGE, first + 2 * EDGE, first + 3 * EDGE}};
    }
    static INLINE Lines spectra(double* spectrum, Index job) {
        double* first = spectrum + 4 * EDGE * job;
        return {{first, first + 2, first + 4, first + 6}};
    }
};

extern "C" void bricks_to_spectrum(int threads, const BrickLines* plan, double* field, double* spectrum) {
    const BrickLines b = *plan;
    const Index n = b.z.length;
    const Index step = 2 * EDGE * EDGE * b.stacks;
    FOR_PARTS(part, 4 * threads) {
        Phasors* line = work_space(3 * n);
        FOR_SHARE(job, 2 * b.stacks, part, 4 * threads) {
            std::fill(line, line + n, Phasors{});
            for (Index layer = 0; layer < b.layers; ++layer) {
                const Index brick = b.bricks[job / 2 * b.layers + layer];
                if (brick < 0) continue;
                Lanes parts[2][EDGE];
                UNROLL for (int x = 0; x < 2; ++x) b.rows(field, brick, job % 2 * 2 + x).read_reals(EDGE, parts[x]);
                UNROLL for (int z = 0; z < EDGE; ++z) line[EDGE * layer + z] = {0.5 * parts[0][z], 0.5 * parts[1][z]};
            }
            b.z.transform(Buffer{line}, Buffer{line}, line + n);
            const Lines out = b.spectra(spectrum, job);
            for (Index k = 0; 2 * k <= n; ++k) {
                const Phasors up = line[k];
                const Phasors down = line[k ? n - k : 0];
                out.put(k * step, {up.re + down.re, up.im - down.im});
                out.put(k * step + 2 * EDGE, {up.im + down.im, down.re - up.re});
            }
        }
    }
}

extern "C" void spectrum_to_bricks(int threads, const BrickLines* plan, double* spectrum, double* field) {
    const BrickLines b = *plan;
    const Index n = b.z.length;
    const Index step = 2 * EDGE * EDGE * b.stacks;
    FOR_PARTS(part, 4 * threads) {
        Phasors* line = work_space(3 * n);
        FOR_SHARE(job, 2 * b.stacks, part, 4 * threads) {
            const Lines in = b.spectra(spectrum, job);
            for (Index k = 0; 2 * k <= n; ++k) {
                const Phasors one = in.get(k * step);
                const Phasors other = in.get(k * step + 2 * EDGE);
                line[k ? n - k : 0] = {other.re - one.im, one.re + other.im};
                line[k] = {one.im + other.re, one.re - other.im};
            }
            b.z.transform(Buffer{line}, Buffer{line}, line + n);
            for (Index layer = 0; layer < b.layers; ++layer) {
                const Index brick = b.bricks[job / 2 * b.layers + layer];
                if (brick < 0) continue;
                const Phasors* own = line + EDGE * layer;
                b.rows(field, brick, job % 2 * 2).write_reals(EDGE, [&](Index z) INLINE_LAMBDA {
                    return own[z].im;
                });
                b.rows(field, brick, job % 2 * 2 + 1).write_reals(EDGE, [&](Index z) INLINE_LAMBDA {
                    return own[z].re;
                });
            }
        }
    }
}

// Between columns[peer][z][transform][column] and planes. No whole plane is ever stored: a strip [x][used y] holds
// the transforms along x, and each row is transformed along y, used, and brought back while it is in the nearest cache.
struct Planes {
    Axis x;
    Axis y;
    Index height;
    Index pitch;
    Index peers;
    Index used;
    Index stride;        // of the strip's rows, which end in a zero
    const int* widths;   // each peer's number of columns
    const int* places;   // the columns' places in the strip
    const int* filled;   // for Indexed: [used y][x], with the zero where there is no column
    const int* along_x;  // for Indexed
    const int* along_y;  // for Indexed
};

// Four planes. Where there are fewer, the last is repeated.
struct Sheaf {
    const Planes& plan;
    Index transforms;
    Index count;
    Index heights[EDGE];
    Index numbers[EDGE];
    Phasors* strip;
    Phasors* row;
    Phasors* work;
    Lanes* reals;
    Index number;  // among all sheaves

    template <class Use>
    INLINE void each_column(double* columns, Use use) const {
        const int* places = plan.places;
        for (const int* width = plan.widths; width < plan.widths + plan.peers; ++width) {
            Lines lines;
            for (int lane = 0; lane < EDGE; ++lane)
                lines.starts[lane] = columns + 2 * (heights[lane] * transforms + numbers[lane]) * *width;
            const Index last = *width;
            for (Index column = 0; column < last; ++column) use(lines, 2 * column, strip[places[column]]);
            places += *width;
            columns += 2 * plan.height * transforms * *width;
        }
    }

    // The first half of the inverse transform.
    INLINE void open(double* columns) const {
        each_column(columns, [](const Lines& lines, Index at, Phasors& value) INLINE_LAMBDA {
            value = lines.get(at).swapped();
        });
        strip[plan.used] = Phasors{};
        for (Index y = 0; y < plan.used; ++y)
            plan.x.transform(Indexed{strip, plan.filled + y * plan.x.length}, Indexed{strip + y, plan.along_x}, work);
    }
    template <class To>
    INLINE void read_row(Index x, const To to) const {
        strip[x * plan.stride + plan.used] = Phasors{};
        plan.y.transform(Indexed{strip + x * plan.stride, plan.along_y}, to, work);
    }
    INLINE void write_row(Index x) const {
        plan.y.transform(Buffer{row}, Indexed{strip + x * plan.stride, plan.along_y}, work);
    }
    INLINE void close(double* columns) const {
        for (Index y = 0; y < plan.used; ++y)
            plan.x.transform(Indexed{strip + y, plan.along_x}, Indexed{strip + y, plan.along_x}, work);
        each_column(columns, [](const Lines& lines, Index at, Phasors& value) INLINE_LAMBDA { lines.put(at, value); });
    }

    INLINE Phasors* kept_row(double* kept, Index x) const {
        return (Phasors*)kept + (number * plan.x.length + x) * plan.y.length;
    }

    // Row x of a real array [z][x][y].
    INLINE Lines rows_of(double* array, Index x) const {
        Lines lines;
        for (int lane = 0; lane < EDGE; ++lane)
            lines.starts[lane] = array + heights[lane] * plan.pitch + x * plan.y.length;
        return lines;
    }

    // Row x of fields[2 transform + part]. What lies past the last field is `spare`.
    INLINE Lines rows_of(double* fields, Index count, Index part, Index x, double* spare) const {
        Lines lines = rows_of(fields, x);
        for (int lane = 0; lane < EDGE; ++lane) {
            const Index field = 2 * numbers[lane] + part;
            lines.starts[lane] = field < count ? lines.starts[lane] + field * plan.height * plan.pitch : spare;
        }
        return lines;
    }
};

// A part has all transforms at enough z to fill its sheaves. No two threads add to one point.
template <class Use>
INLINE void each_sheaf(int threads, const Planes& plan, Index transforms, Use use) {
    const Index longest = std::max(plan.x.length, plan.y.length);
    const Index unit = transforms % EDGE ? transforms % 2 ? EDGE : 2 : 1;
    FOR_PARTS(part, (plan.height + unit - 1) / unit) {
        const Index first = part * unit;
        const Index height = std::min(unit, plan.height - first);
        Phasors* space = work_space(4 * longest + plan.x.length * plan.stride);
        Sheaf sheaf = {plan, transforms, 0, {}, {},
                       space + 4 * longest, space, space + longest, (Lanes*)(space + 3 * longest), 0};
        for (Index done = 0; done < height * transforms; done += EDGE) {
            sheaf.count = std::min<Index>(EDGE, height * transforms - done);
            sheaf.number = (first * transforms + done) / EDGE;
            for (Index lane = 0; lane < EDGE; ++lane) {
                const Index plane = done + std::min(lane, sheaf.count - 1);
                sheaf.heights[lane] = first + plane / transforms;
                sheaf.numbers[lane] = plane % transforms;
            }
            use(sheaf);
        }
    }
}

// If `is_even`, the factors are [z][x up to nx / 2][y up to ny / 2]. `kept` is null, or has the rows in real space.
extern "C" void multiply_planes(int threads, const Planes* plan, Index transforms, double* columns, double* factors,
                                Index is_even, double* kept) {
    const Index nx = plan->x.length;
    const Index ny = plan->y.length;
    each_sheaf(threads, *plan, transforms, [&](const Sheaf& s) INLINE_LAMBDA {
        const auto multiply = [&](Index x) INLINE_LAMBDA {
            const Scaled product = {s.row, s.reals};
            if (!kept) s.read_row(x, product);
            else for (Index y = 0; y < ny; ++y) product.put(y, s.kept_row(kept, x)[y]);
            s.write_row(x);
        };
        if (!kept) s.open(columns);
        for (Index x = 0; x < (is_even ? nx / 2 + 1 : nx); ++x) {
            if (is_even) {
                Lines quarter;
                for (int lane = 0; lane < EDGE; ++lane)
                    quarter.starts[lane] = factors + (s.heights[lane] * (nx / 2 + 1) + x) * (ny / 2 + 1);
                quarter.read_reals(ny / 2 + 1, s.reals);
                for (Index y = 1; 2 * y < ny; ++y) s.reals[ny - y] = s.reals[y];
                if (x && 2 * x < nx) multiply(nx - x);
            } else if (s.heights[0] == s.heights[EDGE - 1]) {
                const double* row = s.rows_of(factors, x).starts[0];
                for (Index y = 0; y < ny; ++y) s.reals[y] = spread(row[y]);
            } else {
                s.rows_of(factors, x).read_reals(ny, s.reals);
            }
            multiply(x);
        }
        s.close(columns);
    });
}

extern "C" void add_plane_squares(int threads, const Planes* plan, Index transforms, double* columns,
                                  const double* weights, double* density, double* kept) {
    const Index ny = plan->y.length;
    each_sheaf(threads, *plan, transforms, [&](const Sheaf& s) INLINE_LAMBDA {
        Lanes real = spread(0.0);
        Lanes imaginary = real;
        for (Index lane = 0; lane < s.count; ++lane) {
            real[lane] = weights[2 * s.numbers[lane]];
            imaginary[lane] = weights[2 * s.numbers[lane] + 1];
        }
        s.open(columns);
        for (Index x = 0; x < plan->x.length; ++x) {
            Phasors* const row = kept ? s.kept_row(kept, x) : s.row;
            const auto square = [&](Index y) INLINE_LAMBDA {
                return real * row[y].im * row[y].im + imaginary * row[y].re * row[y].re;
            };
            s.read_row(x, Buffer{row});
            const Lines rows = s.rows_of(density, x);
            Index y = 0;
            for (; y + EDGE <= ny; y += EDGE) {
                const Lanes a = square(y);
                const Lanes b = square(y + 1);
                const Lanes c = square(y + 2);
                const Lanes d = square(y + 3);
                const Lanes ab[2] = {shuffle<0, 4, 2, 6>(a, b), shuffle<1, 5, 3, 7>(a, b)};
                const Lanes cd[2] = {shuffle<0, 4, 2, 6>(c, d), shuffle<1, 5, 3, 7>(c, d)};
                UNROLL for (int lane = 0; lane < EDGE; ++lane) {
                    const Lanes own = lane < 2 ? shuffle<0, 1, 4, 5>(ab[lane % 2], cd[lane % 2])
                                               : shuffle<2, 3, 6, 7>(ab[lane % 2], cd[lane % 2]);
                    store(rows.starts[lane] + y, load(rows.starts[lane] + y) + own);
                }
            }
            for (; y < ny; ++y) UNROLL for (int lane = 0; lane < EDGE; ++lane) rows.starts[lane][y] += square(y)[lane];
        }
    });
}

extern "C" void columns_to_points(int threads, const Planes* plan, Index transforms, double* columns, Index number,
                                  double* fields) {
    const Index ny = plan->y.length;
    each_sheaf(threads, *plan, transforms, [&](const Sheaf& s) INLINE_LAMBDA {
        s.open(columns);
        for (Index x = 0; x < plan->x.length; ++x) {
            s.read_row(x, Buffer{s.row});
            s.rows_of(fields, number, 0, x, (double*)s.work).write_reals(ny, [&](Index y) INLINE_LAMBDA {
                return s.row[y].im;
            });
            s.rows_of(fields, number, 1, x, (double*)s.work).write_reals(ny, [&](Index y) INLINE_LAMBDA {
                return s.row[y].re;
            });
        }
    });
}

extern "C" void points_to_columns(int threads, const Planes* plan, Index transforms, double* columns, Index number,
                                  double* fields) {
    const Index ny = plan->y.length;
    each_sheaf(threads, *plan, transforms, [&](const Sheaf& s) INLINE_LAMBDA {
        for (Index x = 0; x < plan->x.length; ++x) {
            std::fill_n((double*)s.work, ny, 0.0);
            for (Index part = 0; part < 2; ++part)
                s.rows_of(fields, number, part, x, (double*)s.work).read_reals(ny, s.reals + part * ny);
            for (Index y = 0; y < ny; ++y) s.row[y] = {s.reals[y], s.reals[ny + y]};
            s.write_row(x);
        }
        s.close(columns);
    });
}
