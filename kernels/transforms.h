// What happens to data before, between and after Fourier transforms.

// Copies `count` strided runs of `rows` items, each of `width` doubles. Run i starts at item
// runs[i][0] and steps by runs[i][1]; on either side, its first rows can be skipped.
// A group is one row of 64 runs.
KERNEL(copy_runs, Index count, int width, const Index* source_runs, int source_skip, const double* source,
       const Index* out_runs, int out_skip, double* out) {
    FOR_GROUPS(g) {
        const Index chunks = (count + BRICK - 1) / BRICK;
        const Index row = g / chunks;
        const Index first = g % chunks * BRICK;
        FOR_SPAN(p, BRICK) {
            const Index i = first + p;
            if (i >= count) continue;
            const double* from = source + width * (source_runs[2 * i] + (row + source_skip) * source_runs[2 * i + 1]);
            double* to = out + width * (out_runs[2 * i] + (row + out_skip) * out_runs[2 * i + 1]);
            to[0] = from[0];
            if (width == 2) to[1] = from[1];
        }
    }
}

// planes[plane][i][j] *= factors[plane][min(i, rows - i)][min(j, columns - j)]: a complex spectrum
// times a real and even one, of which a quarter is stored. A group is one row of a plane.
KERNEL(scale_by_even, int rows, int columns, const double* factors, double* planes) {
    FOR_GROUPS(g) {
        const int i = int(g % rows);
        const double* row = factors + (g / rows * (rows / 2 + 1) + (2 * i < rows ? i : rows - i)) * (columns / 2 + 1);
        double* to = planes + 2 * g * columns;
        FOR_SPAN(j, columns) {
            const double factor = row[2 * j < columns ? j : columns - j];
            to[2 * j] *= factor;
            to[2 * j + 1] *= factor;
        }
    }
}
