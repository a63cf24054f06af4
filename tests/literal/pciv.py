import numpy as np
import pandas as pd
from numpy.linalg import lstsq, pinv


def stage(outcomes, own, common, counts):
    """Return each unit's coefficients, and the common ones."""
    makers = [np.eye(len(a)) - a @ pinv(a) for a in own]
    parts = list(zip(counts, common, makers, outcomes, strict=True))
    gram = sum(n * c.T @ m @ c for n, c, m, _ in parts)
    shared = pinv(gram, rcond=1e-10, hermitian=True) @ sum(n * c.T @ m @ y for n, c, m, y in parts)
    units = zip(own, outcomes, common, strict=True)
    return [lstsq(a, y - c @ shared, rcond=None)[0] for a, y, c in units], shared


def pciv(data, endog, instruments, varying=(), common=(), effects=(), weights=None, counts=None):
    """Return the averages of (varying, endog) and the common slopes, and the unit slopes."""
    dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in effects]
    shared = np.column_stack([data[list(common)].to_numpy(), *dummies])
    rows = list(data.groupby("unit").indices.values())
    counts = np.ones(len(rows)) if counts is None else counts

    def by_unit(values):
        return [np.asarray(values)[at] for at in rows]

    def with_exogenous(values):
        return by_unit(np.column_stack([np.ones(len(data)), data[list(varying)], values]))

    c, z = by_unit(shared), with_exogenous(data[list(instruments)])
    gamma, eta = stage(by_unit(data[list(endog)]), z, c, counts)
    fitted = np.empty((len(data), len(endog)))
    for at, z_i, gamma_i, c_i in zip(rows, z, gamma, c, strict=True):
        fitted[at] = z_i @ gamma_i + c_i @ eta
    slopes, delta = stage(by_unit(data["y"]), with_exogenous(fitted), c, counts)
    slopes = np.array(slopes)[:, 1:]
    shares = counts * (1 if weights is None else data.groupby("unit")[weights].mean().to_numpy())
    return np.append(shares @ slopes / shares.sum(), delta[: len(common)]), slopes


def corrected(data, endog, instruments, varying=(), common=(), effects=(), **options):
    """Return the bias-corrected averages of (varying, endog) and common slopes, and unit slopes."""
    dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in effects]
    shared = np.column_stack([data[list(common)].to_numpy(), *dummies])
    rows = list(data.groupby("unit").indices.values())
    counts, weights = options.get("counts", np.ones(len(rows))), options.get("weights")
    shares = counts * (1 if weights is None else data.groupby("unit")[weights].mean().to_numpy())
    own = [np.column_stack([np.ones(len(at)), data[list(varying)].iloc[at]]) for at in rows]

    def maker(a):
        return np.eye(len(a)) - a @ pinv(a)

    def swept(values):
        return [maker(e) @ np.asarray(values)[at] for e, at in zip(own, rows, strict=True)]

    def total(terms):
        return sum(n * term for n, term in zip(counts, terms, strict=True))

    y, x, c = swept(data["y"]), swept(data[list(endog)]), swept(shared)
    z = swept(np.column_stack([data[list(instruments)], shared]))
    gram = pinv(total(z_i.T @ z_i for z_i in z), rcond=1e-10)
    pooled = gram @ total(z_i.T @ x_i for z_i, x_i in zip(z, x, strict=True))
    makers = [maker(z_i @ pooled) for z_i in z]
    u = [m @ x_i for m, x_i in zip(makers, x, strict=True)]
    a = [min(1, options["kappa"] / (len(e) - e.shape[1] - len(endog))) for e in own]
    h = [x_i - (1 - a_i) * u_i for x_i, a_i, u_i in zip(x, a, u, strict=True)]
    fuller = [np.linalg.solve(h_i.T @ x_i, h_i.T) for h_i, x_i in zip(h, x, strict=True)]
    left = [c_i.T @ (m - u_i @ f) for c_i, m, u_i, f in zip(c, makers, u, fuller, strict=True)]
    system = pinv(total(k @ c_i for k, c_i in zip(left, c, strict=True)), rcond=1e-10)
    delta = system @ total(k @ y_i for k, y_i in zip(left, y, strict=True))
    r = [y_i - c_i @ delta for y_i, c_i in zip(y, c, strict=True)]
    b = np.array([f @ r_i for f, r_i in zip(fuller, r, strict=True)])
    if len(endog) == 1:
        parts = zip(a, u, h, x, strict=True)
        lean = np.array([2 * (i * (j.T @ j) / (k.T @ m)).item() ** 2 for i, j, k, m in parts])
        ratios = np.array([(pinv(u_i) @ r_i).item() for u_i, r_i in zip(u, r, strict=True)])
        b -= (shares @ (ratios - b[:, 0]) / (shares @ (1 - lean)) * lean)[:, None]
    rest = data["y"].to_numpy() - shared @ delta
    regressors = data[list(endog)].to_numpy()
    parts = zip(own, rows, b, strict=True)
    slopes = np.array(
        [[*(pinv(e) @ (rest[at] - regressors[at] @ i))[1:], *i] for e, at, i in parts]
    )
    return np.append(shares @ slopes / shares.sum(), delta[: len(common)]), slopes
