// Functions centred on atoms, f(r^2) times a real solid harmonic: projectors, core densities and
// atomic orbitals. They form a sparse matrix of tiles. A tile is one function on one brick, and the
// tiles of function i are first_tiles[i] to first_tiles[i + 1]. In a periodic cell, a tile's
// `corner` is that of the brick's image next to the atom.

// r^l Y_lm for harmonic = l^2 + l + m, up to l = 3.
template <class Number>
INLINE Number solid_harmonic(int harmonic, const Number& x, const Number& y, const Number& z) {
    switch (harmonic) {
        case 0: return 0.28209479177387814 + 0.0 * x;
        case 1: return 0.4886025119029199 * y;
        case 2: return 0.4886025119029199 * z;
        case 3: return 0.4886025119029199 * x;
        case 4: return 1.0925484305920792 * (x * y);
        case 5: return 1.0925484305920792 * (y * z);
        case 6: return 0.31539156525252005 * (2.0 * (z * z) - x * x - y * y);
        case 7: return 1.0925484305920792 * (x * z);
        case 8: return 0.5462742152960396 * (x * x - y * y);
        case 9: return 0.5900435899266435 * (y * (3.0 * (x * x) - y * y));
        case 10: return 2.890611442640554 * (x * y * z);
        case 11: return 0.4570457994644658 * (y * (4.0 * (z * z) - x * x - y * y));
        case 12: return 0.3731763325901154 * (z * (2.0 * (z * z) - 3.0 * (x * x + y * y)));
        case 13: return 0.4570457994644658 * (x * (4.0 * (z * z) - x * x - y * y));
        case 14: return 1.445305721320277 * (z * (x * x - y * y));
        default: return 0.5900435899266435 * (x * (x * x - 3.0 * (y * y)));
    }
}

// values[tile] = its function on its brick. kinds[function] is (table, harmonic). A group is a tile.
KERNEL(tabulate_tiles, const int* tile_functions, const int* tile_bricks, const int* kinds,
       const double* centres, const double* tables, const double* reaches2, const double* corners,
       const double* spacing, const Mask* masks, double* values) {
    FOR_GROUPS(tile) {
        const Index function = tile_functions[tile];
        const Index brick = tile_bricks[tile];
        const int table = kinds[2 * function];
        const int harmonic = kinds[2 * function + 1];
        FOR_POINTS(p) {
            const Vector d = separation(centres + 3 * function, corners + 3 * tile, spacing, p);
            const Lanes radial = spline(tables, table, reaches2[table], d.norm2()).value;
            store(values + tile * BRICK + p,
                  inside(masks[brick], p, radial * solid_harmonic(harmonic, d.x, d.y, d.z)));
        }
    }
}

// values[tile] = the derivative of its function along directions[function]. A group is a tile.
KERNEL(tabulate_tile_derivatives, const int* tile_functions, const int* tile_bricks, const int* kinds,
       const double* centres, const double* tables, const double* reaches2, const double* corners,
       const double* spacing, const Mask* masks, const double* directions, double* values) {
    FOR_GROUPS(tile) {
        const Index function = tile_functions[tile];
        const Index brick = tile_bricks[tile];
        const int table = kinds[2 * function];
        const int harmonic = kinds[2 * function + 1];
        const double* along = directions + 3 * function;
        FOR_POINTS(p) {
            const Vector d = separation(centres + 3 * function, corners + 3 * tile, spacing, p);
            const Dual<1> x = {d.x, {spread(along[0])}};
            const Dual<1> y = {d.y, {spread(along[1])}};
            const Dual<1> z = {d.z, {spread(along[2])}};
            const Dual<1> r2 = x * x + y * y + z * z;
            const Dual<1> radial = spline(tables, table, reaches2[table], r2.value);
            const Dual<1> value = chain(r2, radial.value, radial.derivative[0]) * solid_harmonic(harmonic, x, y, z);
            store(values + tile * BRICK + p, inside(masks[brick], p, value.derivative[0]));
        }
    }
}

// The tiles are too many for the nearest caches, so each is read once for a pack of fields.
constexpr int PACK = 4;

template <int FIELDS>
INLINE void project_pack(Index first, Index last, Index size, const int* tile_bricks, const double* values,
                         const double* source, double* overlaps, Index functions) {
    Lanes sums[FIELDS];
    UNROLL for (int f = 0; f < FIELDS; ++f) sums[f] = spread(0.0);
    for (Index tile = first; tile < last; ++tile) {
        const double* a = values + tile * BRICK;
        const double* b = source + Index(tile_bricks[tile]) * BRICK;
        Lanes own[FIELDS];  // apart from `sums`, so that successive tiles overlap in time
        UNROLL for (int f = 0; f < FIELDS; ++f) own[f] = spread(0.0);
        UNROLL FOR_POINTS(p) UNROLL for (int f = 0; f < FIELDS; ++f) own[f] += load(a + p) * load(b + f * size + p);
        UNROLL for (int f = 0; f < FIELDS; ++f) sums[f] += own[f];
    }
    UNROLL for (int f = 0; f < FIELDS; ++f) store_group_sum(overlaps + f * functions, sums[f]);
}

// overlaps[field][function] = <function|source[field]>. A group is one function and a pack of fields.
KERNEL(project_tiles, int fields, int functions, Index size, const int* first_tiles, const int* tile_bricks,
       const double* values, const double* source, double* overlaps) {
    FOR_TABLE(pack, function, functions) {
        const Index first = first_tiles[function];
        const Index last = first_tiles[function + 1];
        for (Index field = PACK * pack; field < fields && field < PACK * (pack + 1);) {
            const Index left = fields - field;
            const Index taken = left >= PACK ? PACK : left >= 2 ? 2 : 1;
            const double* from = source + field * size;
            double* to = overlaps + field * functions + function;
            if (taken == PACK) project_pack<PACK>(first, last, size, tile_bricks, values, from, to, functions);
            else if (taken == 2) project_pack<2>(first, last, size, tile_bricks, values, from, to, functions);
            else project_pack<1>(first, last, size, tile_bricks, values, from, to, functions);
            field += taken;
        }
    }
}

// out[field] += scale sum of strengths[function] coefficients[field][function] |function>, with
// scale times i if `imaginary`. A group is a pack of fields on one of the `count` bricks that have tiles;
// it gathers the tiles brick_tiles[first_entries[i] ...], so that no two groups write one point.
KERNEL(add_tiles, int fields, int count, int functions, Index size, const int* first_entries,
       const int* brick_tiles, const int* tile_functions, const int* tile_bricks, const double* values,
       const double* strengths, const double* coefficients, double scale, int imaginary, double* out) {
    FOR_TABLE(pack, i, count) {
        const Index place = Index(tile_bricks[brick_tiles[first_entries[i]]]) * BRICK;
        for (Index field = PACK * pack; field < fields && field < PACK * (pack + 1); ++field) {
            const double* row = coefficients + source_field(field, imaginary) * functions;
            const double factor = signed_scale(scale, field, imaginary);
            double* to = out + field * size + place;
            Lanes sums[OWN_POINTS];
            UNROLL FOR_POINTS(p) sums[own_place(p)] = load(to + p);
            for (int entry = first_entries[i]; entry < first_entries[i + 1]; ++entry) {
                const Index tile = brick_tiles[entry];
                const Index function = tile_functions[tile];
                const double weight = factor * strengths[function] * row[function];
                UNROLL FOR_POINTS(p) sums[own_place(p)] += weight * load(values + tile * BRICK + p);
            }
            UNROLL FOR_POINTS(p) store(to + p, sums[own_place(p)]);
        }
    }
}

// gradients[tile] = sum over its points of grad(function) times the sum over fields of
// coefficients[field][function] source[field]. A group is a tile.
KERNEL(tile_gradients, const int* tile_functions, const int* tile_bricks, const int* kinds,
       const double* centres, const double* tables, const double* reaches2, const double* corners,
       const double* spacing, const Mask* masks, int fields, int functions, Index size,
       const double* coefficients, const double* source, double* gradients) {
    FOR_GROUPS(tile) {
        const Index function = tile_functions[tile];
        const Index brick = tile_bricks[tile];
        const int table = kinds[2 * function];
        const int harmonic = kinds[2 * function + 1];
        Vector sum = {spread(0.0), spread(0.0), spread(0.0)};
        FOR_POINTS(p) {
            Lanes weight = spread(0.0);
            for (Index field = 0; field < fields; ++field)
                weight += coefficients[field * functions + function] * load(source + field * size + brick * BRICK + p);
            weight = inside(masks[brick], p, weight);
            const Vector d = separation(centres + 3 * function, corners + 3 * tile, spacing, p);
            const Dual<1> radial = spline(tables, table, reaches2[table], d.norm2());
            const Dual<3> angular =
                solid_harmonic(harmonic, variable<3>(d.x, 0), variable<3>(d.y, 1), variable<3>(d.z, 2));
            const Lanes outward = 2.0 * radial.derivative[0] * angular.value;
            sum.x += weight * (outward * d.x + radial.value * angular.derivative[0]);
            sum.y += weight * (outward * d.y + radial.value * angular.derivative[1]);
            sum.z += weight * (outward * d.z + radial.value * angular.derivative[2]);
        }
        store_group_sum(gradients + 3 * tile, sum);
    }
}

// sums[function][axis] = sum of gradients[tile][axis] over the function's tiles. A group is one sum.
KERNEL(sum_tiles, const int* first_tiles, const double* gradients, double* sums) {
    FOR_GROUPS(g) {
        double sum = 0.0;  // a hundred terms or so: every lane takes them all
        for (Index tile = first_tiles[g / 3]; tile < first_tiles[g / 3 + 1]; ++tile) sum += gradients[3 * tile + g % 3];
        if (is_leader()) sums[g] = sum;
    }
}
