// Eighth-order finite differences. A group is one field on one of the listed `bricks`.
//
// A field has `size` values. neighbours[brick][face] is a brick of the same array or, if negative,
// slot -1 - n of ghosts[slot][field][point]: a copy of another rank's brick, or zeros outside.

struct Place {
    Index field, brick;
};

INLINE Place place_of(Index g, const int* bricks, int count) {
    // A 64-bit division would cost a GPU thread as much as its share of the stencil.
    const Index field = g <= 0x7fffffff ? Index(unsigned(g) / unsigned(count)) : g / count;
    return {field, bricks[g - field * count]};
}

INLINE Neighbourhood around(Index brick, Index field, int fields, Index size, const int* neighbours,
                            const double* ghosts, const double* source) {
    const double* own = source + field * size;
    const double* faces[6];
    UNROLL for (int face = 0; face < 6; ++face) {
        const Index n = neighbours[6 * brick + face];
        faces[face] = n >= 0 ? own + n * BRICK : ghosts + ((-1 - n) * fields + field) * BRICK;
    }
    return neighbourhood(own + brick * BRICK, faces);
}

// -1/2 of the Laplacian. `pair(axis, k)` is the sum of the field k points to either side.
// inverse_spacing2 is 1 / h^2 along x, y and z, and then the first two over the third.
struct Kinetic {
    double x_ratio, y_ratio, centre, weights[4];

    INLINE explicit Kinetic(const double* inverse_spacing2) {
        const double x = inverse_spacing2[0], y = inverse_spacing2[1], z = inverse_spacing2[2];
        x_ratio = inverse_spacing2[3], y_ratio = inverse_spacing2[4], centre = 205.0 / 144 * (x + y + z);
        weights[0] = -4.0 / 5 * z, weights[1] = 1.0 / 10 * z, weights[2] = -4.0 / 315 * z, weights[3] = 1.0 / 1120 * z;
    }

    // Adds the points off the centre to `sum`, with as many additions as multiply-adds: CPUs have units for both.
    template <class Pair>
    INLINE Lanes add_shells(Lanes sum, Pair pair) const {
        UNROLL for (int k = 4; k >= 1; --k) sum += weights[k - 1] * (y_ratio * pair(1, k) + (x_ratio * pair(0, k) + pair(2, k)));
        return sum;
    }
};

// out = base_weight base + scale (T + potential) source, with scale times i if `imaginary`:
// one order of a Taylor series in Horner's form. `out` may be `base`, but not `source`.
KERNEL(apply_stencil, const int* bricks, int count, int fields, Index size, const int* neighbours,
       const double* ghosts, const double* source, const Mask* masks, const double* inverse_spacing2,
       const double* potential, double scale, int imaginary, double base_weight, const double* base,
       double* out) {
    FOR_GROUPS(g) {
        const Kinetic kinetic(inverse_spacing2);
        const auto [field, brick] = place_of(g, bricks, count);
        const Neighbourhood f =
            around(brick, source_field(field, imaginary), fields, size, neighbours, ghosts, source);
        const double factor = signed_scale(scale, field, imaginary);
        const Index first = field * size + brick * BRICK;
        const Mask mask = masks[brick];
        UNROLL FOR_POINTS(p) {
            const Lanes action = kinetic.add_shells((load(potential + brick * BRICK + p) + kinetic.centre) * f.at(p, 0, 0),
                [&](int axis, int k) INLINE_LAMBDA { return f.at(p, axis, k) + f.at(p, axis, -k); });
            store(out + first + p, inside(mask, p, base_weight * load(base + first + p) + factor * action));
        }
    }
}

// energies[field][brick] = sum of source T source. T is symmetric, so one side, doubled, is enough.
KERNEL(kinetic_energies, const int* bricks, int count, int fields, Index size, const int* neighbours,
       const double* ghosts, const double* source, const double* inverse_spacing2, double* energies) {
    FOR_GROUPS(g) {
        const Kinetic kinetic(inverse_spacing2);
        const auto [field, brick] = place_of(g, bricks, count);
        const Neighbourhood f = around(brick, field, fields, size, neighbours, ghosts, source);
        Lanes sum = spread(0.0);
        UNROLL FOR_POINTS(p) {
            const Lanes here = f.at(p, 0, 0);
            sum += here * kinetic.add_shells(0.5 * kinetic.centre * here,
                                             [&](int axis, int k) INLINE_LAMBDA { return f.at(p, axis, k); });
        }
        store_group_sum(energies + field * (size / BRICK) + brick, 2.0 * sum);
    }
}

INLINE Lanes first_difference(const Neighbourhood& f, int p, int axis) {
    const auto step = [&](int k) INLINE_LAMBDA { return f.at(p, axis, k) - f.at(p, axis, -k); };
    return (4.0 / 5 * step(1) - 1.0 / 5 * step(2)) + (4.0 / 105 * step(3) - 1.0 / 280 * step(4));
}

// out[field][axis] = the derivative of source[field] along the axis.
KERNEL(gradient, const int* bricks, int count, int fields, Index size, const int* neighbours,
       const double* ghosts, const double* source, const Mask* masks, const double* spacing, double* out) {
    FOR_GROUPS(g) {
        const auto [field, brick] = place_of(g, bricks, count);
        const Neighbourhood f = around(brick, field, fields, size, neighbours, ghosts, source);
        UNROLL for (int axis = 0; axis < 3; ++axis) {
            const double inverse_spacing = 1.0 / spacing[axis];
            double* to = out + (3 * field + axis) * size + brick * BRICK;
            UNROLL FOR_POINTS(p)
                store(to + p, inside(masks[brick], p, inverse_spacing * first_difference(f, p, axis)));
        }
    }
}

// out[vector] = the divergence of source[vector][axis]. Here a group is one vector on one brick.
KERNEL(divergence, const int* bricks, int count, int fields, Index size, const int* neighbours,
       const double* ghosts, const double* source, const Mask* masks, const double* spacing, double* out) {
    FOR_GROUPS(g) {
        const auto [vector, brick] = place_of(g, bricks, count);
        double* to = out + vector * size + brick * BRICK;
        UNROLL for (int axis = 0; axis < 3; ++axis) {
            const Neighbourhood f = around(brick, 3 * vector + axis, fields, size, neighbours, ghosts, source);
            const double inverse_spacing = 1.0 / spacing[axis];
            UNROLL FOR_POINTS(p) {
                const Lanes term = inside(masks[brick], p, inverse_spacing * first_difference(f, p, axis));
                store(to + p, axis == 0 ? term : load(to + p) + term);
            }
        }
    }
}

// packed[slot][field] = source[field][bricks[slot]]: what a neighbouring rank needs as ghosts.
KERNEL(pack_bricks, const int* bricks, int fields, Index size, const double* source, double* packed) {
    FOR_GROUPS(g) {
        const double* from = source + g % fields * size + Index(bricks[g / fields]) * BRICK;
        FOR_POINTS(p) store(packed + g * BRICK + p, load(from + p));
    }
}
