"""The jackknife over studies, each of which may have several rows."""

import numpy as np

from metalib.engines.arrays import Array, diagonals
from metalib.engines.likelihood import Fit, Likelihood, orthonormalise


def sums_by_study(values: Array, studies: Array) -> Array:
    """Sum the first axis over the rows of each study. `studies` numbers them from 0."""
    sums = np.zeros((studies.max() + 1, *values.shape[1:]))
    np.add.at(sums, studies, values)
    return sums


def study_covariances(likelihood: Likelihood, fit: Fit, studies: Array) -> tuple[Array, Array]:
    """Two estimates of `fit.covariance` that count studies and not rows.

    The first is the model's own, but for the worst case, in which a study's rows repeat each
    other. The second is the jackknife's. Each study is left out by one Newton step with the
    between-study covariance held, whose uncertainty is taken from the model.

    >>> from metalib.engines.normal import NormalLikelihood
    >>> from metalib.engines.structures import Homogeneous
    >>> twice = np.array([0.0, 0, 2, 2, 4, 4]).reshape(1, 6, 1)
    >>> model = NormalLikelihood(twice, np.ones((1, 6, 1, 1)), np.ones((6, 1, 1)), Homogeneous(1))
    >>> fit = model.fit_at(np.zeros((1, 1, 1)))
    >>> np.ravel(study_covariances(model, fit, np.arange(6) // 2)).round(3)
    array([0.333, 1.333])
    """
    gradient, hessian = (part.swapaxes(0, 1) for part in likelihood.study_scores(fit))
    design, transform = orthonormalise(likelihood.design)
    design, count, size = design[:, None], studies.max() + 1, len(transform)
    information = sums_by_study(-design.mT @ hessian @ design, studies)
    score = sums_by_study(design.mT @ gradient[..., None], studies)

    # In these units the total information is the identity, and a study's share is its leverage.
    total = information.sum(0)
    scale = np.sqrt(np.abs(diagonals(total)))[..., None]
    values, axes = np.linalg.eigh(total / scale / scale.mT)
    root = axes / np.sqrt(np.abs(values))[..., None, :] / scale
    leverage, directions = np.linalg.eigh(root.mT @ information @ root)
    # What one study alone informs cannot be estimated without it, and keeps the model's variance.
    alone = leverage > 1 - 1e-8
    gain = ~alone / np.where(alone, 1, 1 - leverage)
    steps = (directions * gain[..., None, :]) @ directions.mT @ root.mT @ score
    jackknife = (steps @ steps.mT + (directions * alone[..., None, :]) @ directions.mT).sum(0)

    repeats = sums_by_study(diagonals(hessian) != 0, studies)[studies]
    repeated = np.sqrt(repeats)[..., None] * design
    worst = root.mT @ (-repeated.mT @ hessian @ repeated).sum(0) @ root

    def whole(block: Array) -> Array:
        inflation, back = len(studies) / count, transform @ root
        covariance = inflation * fit.covariance
        covariance[:, :size, :size] += back @ (block - inflation * np.eye(size)) @ back.mT
        return covariance

    return whole(worst), whole(jackknife) * (count - 1) / count
