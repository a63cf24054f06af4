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
