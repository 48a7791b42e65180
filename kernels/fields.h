// Sums over fields and over points.

// density += sum over fields of weights[field] source[field]^2. A group is 16 bricks.
KERNEL(add_density, int fields, Index size, const double* weights, const double* source, double* density) {
    FOR_GROUPS(g) {
        const Index begin = g * 16 * BRICK;
        const Index end = begin + 16 * BRICK < size ? begin + 16 * BRICK : size;
        for (Index field = 0; field < fields; field += 2) {  // two at a time halves the traffic of `density`
            const Index other = field + 1 < fields ? field + 1 : field;
            const double weight = weights[field];
            const double other_weight = other == field ? 0.0 : weights[other];
            for (Index first = begin; first < end; first += BRICK) FOR_POINTS(p) {
                const Lanes a = load(source + field * size + first + p);
                const Lanes b = load(source + other * size + first + p);
                store(density + first + p, load(density + first + p) + weight * a * a + other_weight * b * b);
            }
        }
    }
}

// partial[row][chunk] = sum over a chunk of 64 bricks of left[row * left_step] right[row].
// A group is one row on one chunk.
KERNEL(partial_products, int chunks, Index size, int left_step, const double* left, const double* right,
       double* partial) {
    FOR_GROUPS(g) {
        const Index row = g / chunks;
        const Index chunk = g % chunks;
        const double* a = left + row * left_step * size;
        const double* b = right + row * size;
        Lanes sum = spread(0.0);
        for (Index first = chunk * 64 * BRICK; first < (chunk + 1) * 64 * BRICK && first < size; first += BRICK)
            FOR_POINTS(p) sum += load(a + first + p) * load(b + first + p);
        store_group_sum(partial + g, sum);
    }
}
