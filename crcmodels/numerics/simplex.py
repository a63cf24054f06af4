"""A simplex method for quantile regression that solves many quantiles in lockstep.

A pivot is too little work to pay for a NumPy call, so every array here has a leading axis of
*lanes*, one for each quantile, and all lanes pivot at once.

A vertex is a *basis* of k rows that the plane passes through. Its *edges* are the columns of the
inverse of those rows: a step along edge j lifts the plane off basic row j and keeps it on the
others. With the *pull* g = Σ_i w_i (τ − 1(r_i < 0)) x_i, the objective has slope w_j − g′e_j up
edge j and g′e_j down it, and the vertex is optimal when no slope is negative.

Pivots look only at a *band* of rows near the plane (Portnoy and Koenker 1997), but a lane is
finished only when the slopes, recomputed from all rows and a fresh inverse, say so.
"""

from dataclasses import dataclass

import numpy as np

from crcmodels.numerics.types import Floats, Ints

# Rounding error of a slope, for each row of data and unit length of the edge.
SLOPE_TOLERANCE = 1e-14
# Stands in for a zero residual in the ratio test, where zero counts as above the plane.
_TINY = 1e-100
# Far above _TINY and far below any real step, so that every pivot leaves its row off the plane.
_SHORTEST_STEP = 1e-60
# Size given to a residual that rounds to zero; the outcome has a typical size of one.
_NUDGE = 1e-20
_MAX_ROUNDS = 60
_BAND_GROWTH = 2
_TRUST = 2.0


@dataclass(frozen=True)
class Rows:
    """The rows of a regression, followed by k artificial ones.

    The artificial rows are the identity matrix with zero weight. They make any plane a vertex,
    so that the method can start anywhere, and they never return once they have left the basis.

    Attributes
    ----------
    design : ndarray of shape (n + k, k)
        Regressors, roughly orthogonal with unit mean square.
    weights : ndarray of shape (n + k,)
        Row weights with mean about one.
    weighted : ndarray of shape (n + k, k)
        Each row of the design times its weight.
    lengths : ndarray of shape (n + k,)
        Euclidean length of each row, kept away from zero.
    """

    design: Floats
    weights: Floats
    weighted: Floats
    lengths: Floats

    @classmethod
    def build(cls, design: Floats, weights: Floats) -> "Rows":
        """Append the artificial rows to a design of full column rank."""
        columns = design.shape[1]
        design = np.vstack([design, np.eye(columns)])
        weights = np.concatenate([weights, np.zeros(columns)])
        lengths = np.sqrt(np.einsum("ij,ij->i", design, design)) + 1e-30
        return cls(design, weights, design * weights[:, None], lengths)

    @property
    def count(self) -> int:
        """Number of real rows, n."""
        return self.design.shape[0] - self.design.shape[1]


@dataclass(frozen=True)
class Vertices:
    """One vertex for each lane.

    The residuals are updated by each step and never recomputed from the outcome. Rounding error
    is then proportional to the step, and acts as a lasting perturbation of the outcome and not
    as fresh noise, which could reorder tied rows for ever.

    Attributes
    ----------
    basis : ndarray of shape (lanes, k)
        Rows on the plane.
    edges : ndarray of shape (lanes, k, k)
        ``edges[lane, j]`` is edge j.
    residuals : ndarray of shape (lanes, n + k)
        Exactly zero on the basis.
    """

    basis: Ints
    edges: Floats
    residuals: Floats

    @classmethod
    def artificial(cls, rows: Rows, outcome: Floats, coefficients: Floats) -> "Vertices":
        """Hold the planes with the given coefficients in place with the artificial rows."""
        lanes, columns = coefficients.shape
        residuals = -coefficients @ rows.design.T
        residuals[:, : rows.count] += outcome
        residuals[:, rows.count :] = 0.0
        basis = np.tile(rows.count + np.arange(columns), (lanes, 1))
        return cls(basis, np.tile(np.eye(columns), (lanes, 1, 1)), residuals)

    def __getitem__(self, lanes: Ints | slice) -> "Vertices":
        return Vertices(self.basis[lanes], self.edges[lanes], self.residuals[lanes])

    def __setitem__(self, lanes: Ints, other: "Vertices") -> None:
        self.basis[lanes] = other.basis
        self.edges[lanes] = other.edges
        self.residuals[lanes] = other.residuals


def optimize(rows: Rows, vertices: Vertices, targets: Floats, width: int) -> None:
    """Move each lane to its optimal vertex, in place.

    Parameters
    ----------
    rows : Rows
        The data.
    vertices : Vertices
        Where each lane starts; overwritten with the solutions.
    targets : ndarray of shape (lanes, k)
        Σ_i w_i τ x_i, the only way in which the quantile enters the problem.
    width : int
        Rows in the first band. It grows, up to all rows, for lanes that need another round.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a lane does not reach a vertex that passes the test of optimality.
    """
    lanes = np.arange(len(targets))
    current = vertices
    for _ in range(_MAX_ROUNDS):
        pull = targets[lanes] - (current.residuals < 0).astype(float) @ rows.weighted
        steepness, _, _ = _price(rows, current.basis, current.edges, pull)
        unfinished = np.flatnonzero(~(steepness.max(axis=1) <= 0))
        if not len(unfinished):
            return
        if len(unfinished) < len(lanes):
            lanes, current, pull = lanes[unfinished], current[unfinished], pull[unfinished]
        basis = _pivot_in_band(rows, current, pull, width)
        current = _move(rows, current.residuals, basis)
        vertices[lanes] = current
        width *= _BAND_GROWTH
    raise np.linalg.LinAlgError(
        "The quantile regression did not converge. Its regressors are probably almost collinear, "
        "or its weights differ by very many orders of magnitude."
    )


def _price(rows: Rows, basis: Ints, edges: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
    """Find how steeply each edge descends, its rate of descent, and its direction, ±1.

    Steepness is per unit length and net of rounding error. It is positive exactly for the edges
    worth taking, which include those of all artificial rows.
    """
    duals = (edges @ pull[:, :, None])[:, :, 0]
    middle = 0.5 * rows.weights[basis]
    duals -= middle
    descent = np.abs(duals) - middle
    steepness = descent / np.sqrt(np.einsum("lij,lij->li", edges, edges))
    steepness += np.where(basis < rows.count, -SLOPE_TOLERANCE * rows.count, _TINY)
    return steepness, descent, np.copysign(1.0, duals)


def _move(rows: Rows, residuals: Floats, basis: Ints) -> Vertices:
    """Refactor, and move the planes onto the rows of the new basis."""
    lane = np.arange(len(basis))[:, None]
    edges = np.linalg.inv(rows.design[basis].transpose(0, 2, 1))
    change = (residuals[lane, basis][:, None, :] @ edges)[:, 0] @ rows.design.T
    residuals = np.subtract(residuals, change, out=change)
    residuals[lane, basis] = 1.0
    # Another row exactly on the plane would allow steps of length zero, and so cycles.
    tied = np.flatnonzero(residuals == 0)
    residuals.put(tied, _NUDGE * (2 + np.sin(tied % residuals.shape[1])))
    residuals[lane, basis] = 0.0
    return Vertices(basis, edges, residuals)


def _select_band(rows: Rows, vertices: Vertices, width: int) -> tuple[Ints, Floats]:
    """List each lane's basis and then its nearest other rows, and say how far it may move.

    Beyond that radius so many other rows change sides that the band says little about them.
    """
    lanes, columns = vertices.basis.shape
    lane = np.arange(lanes)
    distance = np.abs(vertices.residuals)
    distance /= rows.lengths
    distance[:, rows.count :] = np.finfo(float).max
    distance[lane[:, None], vertices.basis] = np.inf
    width = min(width, rows.count)
    nearest = np.argpartition(distance, width - 1, axis=1)[:, :width]
    radius = np.full(lanes, np.inf)
    if width < rows.count - columns:
        radius = _TRUST * np.sqrt(columns) * distance[lane, nearest[:, -1]]
    return np.hstack([vertices.basis, nearest]), radius


def _pivot_in_band(rows: Rows, vertices: Vertices, pull: Floats, width: int) -> Ints:
    """Take steepest edges until each lane is optimal in its band or would stray too far.

    Returns the new bases. Rows outside the band are taken to stay on their side of the plane.
    """
    band, radius = _select_band(rows, vertices, width)
    lanes, columns = pull.shape
    design, weights = rows.design.take(band, axis=0), rows.weights[band]
    residuals = np.take_along_axis(vertices.residuals, band, axis=1)
    outside_pull = pull + _sum_below(design, weights, residuals)
    edges, basis, result = vertices.edges.copy(), vertices.basis.copy(), vertices.basis.copy()
    slots = np.tile(np.arange(columns), (lanes, 1))  # Where the basic rows are in the band.
    travel = np.zeros_like(pull)
    lane = origin = np.arange(lanes)

    for _ in range(50 + 20 * columns):
        steepness, descent, signs = _price(rows, basis, edges, pull)
        leaving = steepness.argmax(axis=1)
        sign, edge = signs[lane, leaving], edges[lane, leaving]
        direction = edge * sign[:, None]
        rates = (design @ direction[:, :, None])[:, :, 0]
        rates[lane[:, None], slots] = 0.0
        entering, step = _line_search(residuals, rates, weights, descent[lane, leaving])

        travel += step[:, None] * direction
        moving = (steepness[lane, leaving] > 0) & (step > 0)
        moving &= np.einsum("li,li->l", travel, travel) ** 0.5 <= radius
        movers = np.flatnonzero(moving)
        if not len(movers):
            break
        radius[~moving] = -1.0
        step *= moving
        entering = np.where(moving, entering, slots[lane, leaving])

        residuals -= step[:, None] * rates
        residuals[lane, slots[lane, leaving]] = -sign * step
        residuals[lane, entering] = 0.0
        exchange(edges, leaving, design[lane, entering])
        slots[lane, leaving] = entering
        basis[lane, leaving] = result[origin, leaving] = band[origin, entering]

        if len(movers) < 0.7 * len(lane):
            lane, origin, slots, basis = (
                lane[: len(movers)],
                origin[movers],
                slots[movers],
                basis[movers],
            )
            design, weights, residuals = design[movers], weights[movers], residuals[movers]
            edges, outside_pull = edges[movers], outside_pull[movers]
            travel, radius = travel[movers], radius[movers]
        pull = outside_pull - _sum_below(design, weights, residuals)
    return result


def _sum_below(design: Floats, weights: Floats, residuals: Floats) -> Floats:
    """Sum the weighted rows that lie below each lane's plane."""
    return ((weights * (residuals < 0))[:, None, :] @ design)[:, 0]


def _line_search(
    residuals: Floats, rates: Floats, weights: Floats, descent: Floats
) -> tuple[Ints, Floats]:
    """Find the row at which the objective stops falling along an edge, and the step to it.

    Each row that the plane crosses adds its weight times its rate to the slope, so one pivot
    may pass many rows (Barrodale and Roberts 1973). The step is zero if no row stops the fall.
    """
    lanes, width = residuals.shape
    keys = rates / (-_TINY - residuals)  # −1/step: the first row to be crossed is the smallest.
    starts = width * np.arange(lanes)
    remaining = descent.copy()

    # Most searches end within a few rows, and finding those one by one is cheaper than sorting.
    for _ in range(4 + width // 100):
        entering = keys.argmin(axis=1)
        cells = starts + entering
        gain = np.abs(rates.take(cells) * weights.take(cells))
        passing = (gain <= remaining) & (keys.take(cells) < 0)
        if not passing.any():
            break
        remaining -= gain * passing
        keys.put(cells[passing], 0.0)
    else:
        far = np.flatnonzero(passing)
        order = keys[far].argsort(axis=1)
        cells = starts[far, None] + order
        gains = np.abs(rates.take(cells) * weights.take(cells)).cumsum(axis=1)
        passed = (gains[:, :-1] <= remaining[far, None]).sum(axis=1)
        entering[far] = order[np.arange(len(far)), passed]

    key = keys.take(starts + entering)
    return entering, np.where(key < 0, -1.0 / np.minimum(key, -_TINY) + _SHORTEST_STEP, 0.0)


def exchange(edges: Floats, leaving: Ints, row: Floats) -> None:
    """Update the edges in place, by rank one, for a row that replaces a basic row."""
    lane = np.arange(len(edges))
    rates = (edges @ row[:, :, None])[:, :, 0]
    edge = edges[lane, leaving] / rates[lane, leaving][:, None]
    edges -= np.einsum("li,lj->lij", rates, edge)
    edges[lane, leaving] = edge
