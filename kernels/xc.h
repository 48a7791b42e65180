// Exchange-correlation energies per volume. Their derivatives follow from the dual numbers.
//   PZ:   Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)
//   PW92: Perdew and Wang, Phys. Rev. B 45, 13244 (1992)
//   PBE:  Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)
//   BLYP: Becke, Phys. Rev. A 38, 3098 (1988); LYP as in Miehlich et al., Chem. Phys. Lett. 157, 200 (1989)
enum Model { PZ, PW92, PBE, BLYP };  // those from PBE on use the gradient

constexpr double VACUUM_DENSITY = 1e-12;
constexpr double SPIN_DENSITY_FLOOR = 1e-20;
// Where a mixed density passes through zero, Becke's potential would have wells deep enough to bind a state.
constexpr double STEEPEST = 1e5;  // |grad n| / n^(4/3), which no true tail reaches
constexpr double SLATER = -0.7385587663820224;             // -3/4 (3 / pi)^(1/3)
constexpr double WIGNER_SEITZ = 0.6203504908994001;        // (3 / 4 pi)^(1/3)
constexpr double FERMI_WAVE_NUMBER = 3.0936677262801355;   // (3 pi^2)^(1/3)
constexpr double SPIN_INTERPOLATION = 1.9236610509315362;  // 1 / (2^(4/3) - 2)

DUAL pz_phase(const Dual<N>& rs, double gamma, double beta1, double beta2, double a, double b, double c, double d) {
    Dual<N> energy = gamma / (1.0 + (beta1 * sqrt(rs) + beta2 * rs));
    if (!any_below(rs.value, 1.0)) return energy;
    const Dual<N> log_rs = log1p(-1.0 + rs);
    const Dual<N> dense = b + (a * log_rs + rs * (d + c * log_rs));
    EACH_DERIVATIVE(i) energy.derivative[i] = rs.value < 1.0 ? dense.derivative[i] : energy.derivative[i];
    energy.value = rs.value < 1.0 ? dense.value : energy.value;
    return energy;
}

// PW92, equation (10).
DUAL pw_phase(const Dual<N>& rs, double a, double alpha, double b1, double b2, double b3, double b4) {
    const Dual<N> root = sqrt(rs);
    return -2.0 * a * (1.0 + alpha * rs) * log1p(0.5 / a / (root * (b1 + root * (b2 + root * (b3 + b4 * root)))));
}

// Correlation per electron of the unpolarised gas. PBE takes PW92's constants with more digits.
DUAL paramagnetic(int model, const Dual<N>& rs) {
    if (model == PZ) return pz_phase(rs, -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116);
    return pw_phase(rs, model == PBE ? 0.0310907 : 0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294);
}

// Correlation per electron of the gas at polarisation zeta, where f is the exchange's spin interpolation.
DUAL polarised(int model, const Dual<N>& rs, const Dual<N>& zeta, const Dual<N>& f) {
    const Dual<N> para = paramagnetic(model, rs);
    if (model == PZ)
        return para + f * (pz_phase(rs, -0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048) - para);
    const bool pbe = model == PBE;
    const Dual<N> ferro = pw_phase(rs, pbe ? 0.01554535 : 0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517);
    const Dual<N> stiffness = -1.0 / (pbe ? 1.709920934161365617563962776245 : 1.709921) *
                              pw_phase(rs, pbe ? 0.0168869 : 0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671);
    const Dual<N> zeta4 = (zeta * zeta) * (zeta * zeta);
    return para + f * (stiffness * (1.0 - zeta4) + (ferro - para) * zeta4);
}

// Exchange of an unpolarised density n with cube root `root` and sigma = |grad n|^2.
DUAL exchange(int model, const Dual<N>& n, const Dual<N>& root, const Dual<N>& sigma) {
    const Dual<N> n43 = n * root;
    if (model < PBE) return SLATER * n43;
    if (model == BLYP) {
        constexpr double beta = 0.0042;
        constexpr double cbrt2 = 1.2599210498948732;
        const Dual<N> x2 = cbrt2 * cbrt2 * sigma / (n43 * n43);
        const Dual<N> x = sqrt(1e-40 + x2);
        const Dual<N> asinh_x = log1p(x + x2 / (1.0 + sqrt(1.0 + x2)));
        const Dual<N> correction = -beta / cbrt2 * x2 / (1.0 + 6.0 * beta * (x * asinh_x));
        const Lanes counts = x.value < STEEPEST ? spread(1.0) : spread(0.0);
        return n43 * (SLATER + chain(correction, counts * correction.value, counts));
    }
    constexpr double kappa = 0.804;
    constexpr double mu = 0.2195149727645171;
    const Dual<N> s2 = 0.25 / (FERMI_WAVE_NUMBER * FERMI_WAVE_NUMBER) * sigma / (n43 * n43);
    return SLATER * n43 * (1.0 + mu * s2 / (1.0 + mu / kappa * s2));  // PBE (14)
}

// PBE (7) and (8): the gradient correction to the correlation per electron.
DUAL gradient_correction(const Dual<N>& n, const Dual<N>& root, const Dual<N>& sigma, const Dual<N>& phi,
                         const Dual<N>& correlation) {
    constexpr double beta = 0.06672455060314922;
    constexpr double gamma = 0.031090690869654901;
    constexpr double pi = 3.141592653589793;
    const Dual<N> scale = gamma * (phi * phi * phi);
    const Dual<N> t2 = pi / (16.0 * FERMI_WAVE_NUMBER) * sigma / (phi * phi * root * n * n);
    const Dual<N> at2 = beta / gamma * t2 / expm1(-1.0 * correlation / scale);
    return scale * log1p(beta / gamma * t2 * (1.0 + at2) / (1.0 + at2 * (1.0 + at2)));
}

// `powers` is the sum over the spins of (2 density)^(8/3), and `root` the total density's cube root.
DUAL lyp(const Dual<N>& up, const Dual<N>& down, const Dual<N>& root, const Dual<N>& powers, const Dual<N>& uu,
         const Dual<N>& ud, const Dual<N>& dd) {
    constexpr double a = 0.04918;
    constexpr double b = 0.132;
    constexpr double c = 0.2533;
    constexpr double d = 0.349;
    constexpr double fermi = 0.3 * FERMI_WAVE_NUMBER * FERMI_WAVE_NUMBER;
    const Dual<N> n = up + down;
    const Dual<N> inverse = reciprocal(root);
    const Dual<N> damping = reciprocal(1.0 + d * inverse);
    const Dual<N> u = up / n;
    const Dual<N> v = down / n;
    const Dual<N> delta = inverse * (c + d * damping);
    const Dual<N> pure = u * uu + v * dd;
    const Dual<N> mixed = 2.0 * fermi * powers + 1.0 / 18 * (47.0 - 7.0 * delta) * (uu + 2.0 * ud + dd) -
                          (2.5 - 1.0 / 18 * delta) * (uu + dd) + 1.0 / 9 * (11.0 - delta) * pure;
    const Dual<N> gradients = u * v * mixed - (4.0 / 3 * ud + u * u * dd + v * v * uu);
    return -a * damping * (4.0 * (n * u * v) + b * exp(-c * inverse) * inverse * inverse / n * gradients);
}

DUAL eighth_power(const Dual<N>& x) {
    const Dual<N> square = x * x;
    return (square * square) * (square * square);
}

DUAL unpolarised_energy(int model, double share, const Dual<N>& n, const Dual<N>& sigma) {
    const Dual<N> root = cbrt(n);
    if (model == BLYP) {
        const Dual<N> half = 0.5 * n;
        const Dual<N> quarter = 0.25 * sigma;
        return share * exchange(BLYP, n, root, sigma) +
               lyp(half, half, root, 2.0 * eighth_power(root), quarter, quarter, quarter);
    }
    Dual<N> correlation = paramagnetic(model, WIGNER_SEITZ / root);
    if (model == PBE)
        correlation = correlation + gradient_correction(n, root, sigma, variable<N>(spread(1.0), -1), correlation);
    return share * exchange(model, n, root, sigma) + n * correlation;
}

DUAL polarised_correlation(int model, const Dual<N>& up, const Dual<N>& down, const Dual<N>& sigma) {
    const Dual<N> n = up + down;
    const Dual<N> root = cbrt(n);
    const Dual<N> plus = 2.0 * up / n;
    const Dual<N> minus = 2.0 * down / n;
    const Dual<N> plus13 = cbrt(plus);
    const Dual<N> minus13 = cbrt(minus);
    const Dual<N> f = SPIN_INTERPOLATION * (-2.0 + (plus * plus13 + minus * minus13));
    const Dual<N> correlation = polarised(model, WIGNER_SEITZ / root, 0.5 * (plus - minus), f);
    if (model != PBE) return n * correlation;
    const Dual<N> phi = 0.5 * (plus13 * plus13 + minus13 * minus13);
    return n * (correlation + gradient_correction(n, root, sigma, phi, correlation));
}

INLINE Lanes at_least(double floor, Lanes x) { return x < floor ? spread(floor) : x; }

// The correlation energy, with its derivatives by the two densities and the three sigmas.
INLINE Dual<5> spin_correlation(int model, const Lanes (&spins)[2], const Lanes (&sigmas)[3]) {
    if (model == BLYP) {
        const Dual<5> up = variable<5>(spins[0], 0);
        const Dual<5> down = variable<5>(spins[1], 1);
        return lyp(up, down, cbrt(up + down), eighth_power(cbrt(2.0 * up)) + eighth_power(cbrt(2.0 * down)),
                   variable<5>(sigmas[0], 2), variable<5>(sigmas[1], 3), variable<5>(sigmas[2], 4));
    }
    const Dual<3> e = polarised_correlation(model, variable<3>(spins[0], 0), variable<3>(spins[1], 1),
                                            variable<3>(at_least(0.0, sigmas[0] + 2.0 * sigmas[1] + sigmas[2]), 2));
    return {e.value, {e.derivative[0], e.derivative[1], e.derivative[2], 2.0 * e.derivative[2], e.derivative[2]}};
}

// Stores `value`, or zero where the density n counts as vacuum.
INLINE void store_in_matter(double* to, Lanes n, Lanes value) { store(to, n < VACUUM_DENSITY ? spread(0.0) : value); }

// The arrays follow libxc: density[spin], sigma[up.up, up.down, down.down], and the derivatives of
// the energy by each. Only GGAs read sigma and write by_sigma. `share` scales the exchange. A group is a brick.
KERNEL(xc_unpolarised, int model, double share, Index size, const double* density, const double* sigma,
       double* energy, double* by_density, double* by_sigma) {
    FOR_GROUPS(brick) FOR_POINTS(p) {
        const Index i = brick * BRICK + p;
        const Lanes n = load(density + i);
        const Lanes safe = at_least(VACUUM_DENSITY, n);
        if (model >= PBE) {
            const Dual<2> e = unpolarised_energy(model == PBE ? PBE : BLYP, share, variable<2>(safe, 0),
                                                 variable<2>(load(sigma + i), 1));
            store_in_matter(energy + i, n, e.value);
            store_in_matter(by_density + i, n, e.derivative[0]);
            store_in_matter(by_sigma + i, n, e.derivative[1]);
        } else {
            const Dual<1> e = unpolarised_energy(model == PZ ? PZ : PW92, share, variable<1>(safe, 0), Dual<1>{});
            store_in_matter(energy + i, n, e.value);
            store_in_matter(by_density + i, n, e.derivative[0]);
        }
    }
}

KERNEL(xc_polarised, int model, double share, Index size, const double* density, const double* sigma,
       double* energy, double* by_density, double* by_sigma) {
    FOR_GROUPS(brick) FOR_POINTS(p) {
        const Index i = brick * BRICK + p;
        const auto sigma_of = [&](int pair) { return model >= PBE ? load(sigma + pair * size + i) : spread(0.0); };
        const Lanes spins[2] = {at_least(SPIN_DENSITY_FLOOR, load(density + i)),
                                at_least(SPIN_DENSITY_FLOOR, load(density + size + i))};
        const Lanes n = spins[0] + spins[1];
        const Dual<5> correlation = spin_correlation(model, spins, {sigma_of(0), sigma_of(1), sigma_of(2)});
        Lanes total = correlation.value;
        UNROLL for (int spin = 0; spin < 2; ++spin) {
            // Spin scaling: E_x[up, down] = (E_x[2 up] + E_x[2 down]) / 2.
            const Dual<2> doubled = 2.0 * variable<2>(spins[spin], 0);
            Dual<2> x = 0.5 * share * exchange(model, doubled, cbrt(doubled), 4.0 * variable<2>(sigma_of(2 * spin), 1));
            const Lanes present = doubled.value < VACUUM_DENSITY ? spread(0.0) : spread(1.0);
            x = chain(x, present * x.value, present);
            total += x.value;
            // Below the floor the energy does not depend on this spin's density.
            const Lanes derivative = x.derivative[0] + correlation.derivative[spin];
            store_in_matter(by_density + spin * size + i, n,
                            spins[spin] > SPIN_DENSITY_FLOOR ? derivative : spread(0.0));
            if (model >= PBE)
                store_in_matter(by_sigma + 2 * spin * size + i, n,
                                x.derivative[1] + correlation.derivative[2 + 2 * spin]);
        }
        store_in_matter(energy + i, n, total);
        if (model >= PBE) store_in_matter(by_sigma + size + i, n, correlation.derivative[3]);
    }
}
