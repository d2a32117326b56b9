/* The limit: RK44 on rigid bodies, and two chord iterations along both gradients.
   One core, no rank test and no failure detection. y is 3 rows of n; BLOCK divides n. */
#define BLOCK 32
#define SLOPE(k, x, y, z) \
    double k##x_ = (a - b) * (y) * (z), k##y_ = (1 - a) * (z) * (x), k##z_ = (b - 1) * (x) * (y)

void integrate(double *state, int n, int steps, double h, double a, double b) {
    for (int first = 0; first < n; first += BLOCK) {
        double X[BLOCK], Y[BLOCK], Z[BLOCK], norm[BLOCK], energy[BLOCK];
        for (int i = 0; i < BLOCK; i++) {
            X[i] = state[first + i], Y[i] = state[n + first + i], Z[i] = state[2 * n + first + i];
            norm[i] = X[i] * X[i] + Y[i] * Y[i] + Z[i] * Z[i];
            energy[i] = X[i] * X[i] + b * Y[i] * Y[i] + a * Z[i] * Z[i];
        }
        for (int step = 0; step < steps; step++) {
            for (int i = 0; i < BLOCK; i++) {
                double x = X[i], y = Y[i], z = Z[i];
                SLOPE(p, x, y, z);
                SLOPE(q, x + h / 2 * px_, y + h / 2 * py_, z + h / 2 * pz_);
                SLOPE(r, x + h / 2 * qx_, y + h / 2 * qy_, z + h / 2 * qz_);
                SLOPE(s, x + h * rx_, y + h * ry_, z + h * rz_);
                x += h / 6 * (px_ + 2 * (qx_ + rx_) + sx_);
                y += h / 6 * (py_ + 2 * (qy_ + ry_) + sy_);
                z += h / 6 * (pz_ + 2 * (qz_ + rz_) + sz_);
                double u = x, v = y, w = z;
                double j11 = u * u + v * v + w * w, j12 = u * u + b * v * v + a * w * w;
                double j22 = u * u + b * b * v * v + a * a * w * w;
                double inverse = 0.5 / (j11 * j22 - j12 * j12);
                for (int k = 0; k < 2; k++) {
                    double r1 = x * x + y * y + z * z - norm[i];
                    double r2 = x * x + b * y * y + a * z * z - energy[i];
                    double l1 = (j22 * r1 - j12 * r2) * inverse, l2 = (j11 * r2 - j12 * r1) * inverse;
                    x -= (l1 + l2) * u, y -= (l1 + b * l2) * v, z -= (l1 + a * l2) * w;
                }
                X[i] = x, Y[i] = y, Z[i] = z;
            }
        }
        for (int i = 0; i < BLOCK; i++)
            state[first + i] = X[i], state[n + first + i] = Y[i], state[2 * n + first + i] = Z[i];
    }
}
