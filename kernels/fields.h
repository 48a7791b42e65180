// Sums over fields and over points.

// density += sum over fields of weights[field] source[field]^2. A group is 16 bricks.
KERNEL(add_density, int fields, Index size, const double* weights, const double* source, double* density) {
    FOR_GROUPS(g) {
        for (Index first = g * 16 * BRICK; first < (g + 1) * 16 * BRICK && first < size; first += BRICK)
            FOR_POINTS(p) {
                Lanes sum = load(density + first + p);
                for (int field = 0; field < fields; ++field) {
                    const Lanes value = load(source + field * size + first + p);
                    sum += weights[field] * value * value;
                }
                store(density + first + p, sum);
            }
    }
}

// partial[row][chunk] = sum over a chunk of 64 bricks of left[row * left_step] right[row].
// A group is one row on one chunk.
KERNEL(partial_products, int chunks, Index size, int left_step, const double* left, const double* right,
       double* partial) {
    FOR_GROUPS(g) {
        const Index row = g / chunks, chunk = g % chunks;
        const double *a = left + row * left_step * size, *b = right + row * size;
        Lanes sum = spread(0.0);
        for (Index first = chunk * 64 * BRICK; first < (chunk + 1) * 64 * BRICK && first < size; first += BRICK)
            FOR_POINTS(p) sum += load(a + first + p) * load(b + first + p);
        store_group_sum(partial + g, sum);
    }
}
