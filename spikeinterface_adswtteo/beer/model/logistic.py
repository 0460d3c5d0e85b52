"""Logistic regression with an L2 penalty, by Newton's method with conjugate gradients.

With ``x_i`` the terms of event ``i``, ``w_i`` its weight, and ``s_i`` +1 for a true and -1 for a false event, the
coefficients ``c`` minimise the same loss as scikit-learn's ``LogisticRegression``:

    sum_i w_i * log(1 + exp(-s_i * x_i @ c))  +  sum_j penalty_j * c_j^2 / 2

Each unit needs nine small fits, in which most events lie far from the boundary. This solver skips those events, and
has little overhead per call. With scikit-learn's solvers, `compute_beer` takes 14% to 84% longer, most on short
recordings. benchmarks/beer_speed.py compares the two.
"""

from typing import NamedTuple

import numpy as np

from ..._core.compiling import summing_kernel

_MAX_NEWTON_STEPS = 50
_MAX_CONJUGATE_GRADIENT_STEPS = 30
_MIN_RELATIVE_GAIN = 1e-3  # A step that would lower the loss by less than this share no longer moves the boundary.
_MAX_MARGIN = 16.0  # Beyond these log odds, an event's loss is lost in the rounding of float32.
_MIN_CURVATURE = 1e-3  # Events below this are left out of the Hessian. An event on the boundary has 0.25.


class LogisticProblem(NamedTuple):
    """The inputs of one fit. All arrays but the labels are float32."""

    terms: np.ndarray  # (events, terms)
    is_unit: np.ndarray  # (events,)
    weights: np.ndarray  # (events,): events of weight 0 are skipped
    penalties: np.ndarray  # (terms,)


def fit_logistic(problem: LogisticProblem, start: np.ndarray) -> np.ndarray:
    """Return the coefficients that minimise the loss, searching from ``start``. Both are shaped (terms,)."""
    coefficients = start.astype(np.float32)
    gradient, curvatures = np.empty_like(coefficients), np.empty_like(problem.weights)
    loss = _evaluate_loss(problem, coefficients, gradient, curvatures)
    for _ in range(_MAX_NEWTON_STEPS):
        step = _newton_step(problem, gradient, curvatures)
        expected_gain = -float(gradient @ step) / 2
        if not expected_gain > _MIN_RELATIVE_GAIN * loss:
            break
        while (new_loss := _evaluate_loss(problem, coefficients + step, gradient, curvatures)) > loss:
            step /= 2
        coefficients, loss = coefficients + step, new_loss
    return coefficients


def _newton_step(problem: LogisticProblem, gradient: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Solve ``Hessian @ step = -gradient`` by conjugate gradients, until the residual is a tenth of the gradient."""
    step, residual, direction = np.zeros_like(gradient), -gradient, -gradient
    squared_norm = initial_squared_norm = residual @ residual
    for _ in range(_MAX_CONJUGATE_GRADIENT_STEPS):
        if squared_norm <= 0.01 * initial_squared_norm:
            break
        product = problem.penalties * direction
        _add_hessian_product(problem.terms, curvatures, direction, product)
        step_length = squared_norm / (direction @ product)
        step += step_length * direction
        residual -= step_length * product
        previous_squared_norm, squared_norm = squared_norm, residual @ residual
        direction = residual + squared_norm / previous_squared_norm * direction
    return step


@summing_kernel
def _evaluate_loss(
    problem: LogisticProblem, coefficients: np.ndarray, gradient: np.ndarray, curvatures: np.ndarray
) -> float:
    """Return the loss. Fill in its gradient, and its second derivative with respect to each event's score."""
    loss = 0.0
    for term in range(len(gradient)):
        gradient[term] = problem.penalties[term] * coefficients[term]
        loss += gradient[term] * coefficients[term] / 2
    for event in range(len(curvatures)):
        curvatures[event], weight = 0, problem.weights[event]
        if weight == 0:
            continue
        row, score = problem.terms[event], np.float32(0)
        for term in range(len(row)):
            score += row[term] * coefficients[term]
        sign = 1.0 if problem.is_unit[event] else -1.0
        margin = sign * score
        if margin < _MAX_MARGIN:
            odds = np.exp(-abs(margin))  # The absolute value avoids an overflow.
            loss += weight * (np.log1p(odds) + max(-margin, 0.0))
            probability_wrong = (odds if margin > 0 else 1.0) / (1 + odds)
            curvatures[event] = weight * probability_wrong * (1 - probability_wrong)
            slope = np.float32(-sign * weight * probability_wrong)
            for term in range(len(row)):
                gradient[term] += slope * row[term]
    return loss


@summing_kernel
def _add_hessian_product(terms: np.ndarray, curvatures: np.ndarray, vector: np.ndarray, product: np.ndarray) -> None:
    """Add ``terms.T @ (curvatures * (terms @ vector))`` to ``product``."""
    for event in range(len(terms)):
        if curvatures[event] > _MIN_CURVATURE:
            row, factor = terms[event], np.float32(0)
            for term in range(len(row)):
                factor += row[term] * vector[term]
            factor *= curvatures[event]
            for term in range(len(row)):
                product[term] += factor * row[term]
