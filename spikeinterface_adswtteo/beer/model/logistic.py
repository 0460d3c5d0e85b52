"""Penalised logistic regression by Newton's method, with scikit-learn's objective.

A unit needs several small fits, in which all but a few events lie far from the boundary. Leaving those out of the
curvature makes a fit nearly twice as fast as scikit-learn's (benchmarks/beer_speed.py).
"""

import numpy as np

from ..._core.compiling import summing_kernel

_MOST_STEPS = 50
_MOST_CONJUGATE_STEPS = 30
_SETTLED = 1e-3  # a step that would lower the loss by less than this share no longer moves the boundary
_FAR_MARGIN = 16.0  # log odds beyond which an event's loss is lost in float32
_LEAST_CURVATURE = 1e-3  # of an event that counts in the Hessian; 0.25 on the boundary


def fit_logistic(
    terms: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, penalties: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the coefficients that minimise the weighted log loss plus ``penalties @ coefficients**2 / 2``.

    ``terms`` is float32, shaped (events, terms). Events of weight 0 are left out.
    """
    penalties, coefficients = penalties.astype(np.float32), start.astype(np.float32)
    gradient, step, curvatures = np.empty_like(penalties), np.empty_like(penalties), np.empty(len(terms), np.float32)
    problem = terms, is_unit, weights, penalties
    loss = _evaluate(*problem, coefficients, gradient, curvatures)
    for _ in range(_MOST_STEPS):
        _solve_newton_step(terms, curvatures, penalties, gradient, step, np.empty((3, len(step)), np.float32))
        expected_gain = -float(gradient @ step) / 2
        if not expected_gain > _SETTLED * loss:
            break
        while (lower := _evaluate(*problem, coefficients + step, gradient, curvatures)) > loss:
            step /= 2
        coefficients, loss = coefficients + step, lower
    return coefficients


@summing_kernel
def _evaluate(
    terms: np.ndarray,
    is_unit: np.ndarray,
    weights: np.ndarray,
    penalties: np.ndarray,
    coefficients: np.ndarray,
    gradient: np.ndarray,
    curvatures: np.ndarray,
) -> float:
    """Return the loss, and fill in its gradient and each event's share of its curvature."""
    loss = 0.0
    for term in range(len(gradient)):
        gradient[term] = penalties[term] * coefficients[term]
        loss += gradient[term] * coefficients[term] / 2
    for event in range(len(terms)):
        curvatures[event] = 0
        if weights[event] == 0:
            continue
        row, score = terms[event], np.float32(0)
        for term in range(len(row)):
            score += row[term] * coefficients[term]
        sign = 1.0 if is_unit[event] else -1.0
        margin = sign * score
        if margin < _FAR_MARGIN:
            odds = np.exp(-abs(margin))
            loss += weights[event] * (np.log1p(odds) + max(-margin, 0.0))
            wrong = (odds if margin > 0 else 1.0) / (1 + odds)
            curvatures[event] = weights[event] * wrong * (1 - wrong)
            pull = np.float32(sign * weights[event] * wrong)
            for term in range(len(row)):
                gradient[term] -= pull * row[term]
    return loss


@summing_kernel
def _solve_newton_step(
    terms: np.ndarray,
    curvatures: np.ndarray,
    penalties: np.ndarray,
    gradient: np.ndarray,
    step: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Conjugate gradients, until the residual is a tenth of the gradient."""
    residual, direction, product = scratch[0], scratch[1], scratch[2]
    size = first_size = np.float32(0)
    for term in range(len(step)):
        step[term], residual[term], direction[term] = 0, -gradient[term], 0
    for number in range(_MOST_CONJUGATE_STEPS):
        last_size, size = size, np.float32(0)
        for term in range(len(step)):
            size += residual[term] ** 2
        first_size = size if number == 0 else first_size
        if size <= 0.01 * first_size:
            break
        kept = size / last_size if number else np.float32(0)
        for term in range(len(step)):
            direction[term] = residual[term] + kept * direction[term]
            product[term] = penalties[term] * direction[term]
        for event in range(len(terms)):
            if curvatures[event] > _LEAST_CURVATURE:
                row, along = terms[event], np.float32(0)
                for term in range(len(row)):
                    along += row[term] * direction[term]
                along *= curvatures[event]
                for term in range(len(row)):
                    product[term] += along * row[term]
        bend = np.float32(0)
        for term in range(len(step)):
            bend += direction[term] * product[term]
        for term in range(len(step)):
            step[term] += size / bend * direction[term]
            residual[term] -= size / bend * product[term]
