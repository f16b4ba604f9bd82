"""The joint search against every assignment, each scored with one dense Gaussian."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dcsam_ros.slam.association.joint_compatibility import UNMATCHED
from dcsam_ros.slam.association.joint_compatibility import joint_compatibility_search as search
from dcsam_ros.slam.core.marginal import Marginal


def drifted(queries, mapped, drift_sigma, sigma=0.3):
    """Queries that share one uncertain shift, and mapped landmarks."""
    size = len(queries) + len(mapped)
    shared = np.r_[np.ones(len(queries)), np.zeros(len(mapped))]
    scalar = drift_sigma**2 * np.outer(shared, shared) + sigma**2 * np.eye(size)
    marginal = Marginal(np.r_[queries, mapped], scalar[..., None, None] * np.eye(3))
    priors = np.full((len(queries), size), 5.0)
    priors[:, : len(queries)] = -np.inf
    return marginal, priors


def dense_score(marginal, priors, matches):
    pairs = [(q, c) for q, c in enumerate(matches) if c != UNMATCHED]
    if not pairs:
        return 0.0
    eye = np.eye(len(marginal.means))
    select = np.kron([eye[c] - eye[q] for q, c in pairs], np.eye(3))
    covariance = marginal.covariance.swapaxes(1, 2).reshape(select.shape[1], -1)
    density = multivariate_normal(cov=select @ covariance @ select.T)
    return density.logpdf(select @ marginal.means.ravel()) + sum(priors[pair] for pair in pairs)


@pytest.mark.parametrize("seed", range(6))
def test_search_finds_the_best_assignment_and_scores_it_exactly(seed):
    rng = np.random.default_rng(seed)
    mapped = rng.uniform(0, 6, (5, 3))
    marginal, priors = drifted(
        mapped[:3] + rng.normal(0, 2, 3) + rng.normal(0, 0.3, (3, 3)), mapped, 3.0
    )
    scores = {
        matches: dense_score(marginal, priors, matches)
        for matches in product([UNMATCHED, *range(3, 8)], repeat=3)
        if all(matches.count(c) == 1 for c in matches if c != UNMATCHED)
    }
    found = search(marginal, priors)
    assert tuple(found.matches[0]) == max(scores, key=scores.get)
    for matches, score in zip(found.matches, found.scores, strict=True):
        assert score == pytest.approx(scores[tuple(matches)], abs=1e-5)


def test_a_joint_match_beats_each_objects_nearest_neighbour():
    mapped = np.array([[0, 0, 0], [3, 0, 0], [8, 0, 0], [10, 0, 0.0]])
    marginal, priors = drifted(mapped + np.array([2.2, 0, 0]), mapped, 2.0)
    hypotheses = search(marginal, priors)
    assert all(hypotheses.posterior(query)[query + 4] > 0.9 for query in range(4))


def test_an_object_halfway_between_two_is_not_matched():
    marginal, priors = drifted(np.zeros((1, 3)), np.array([[1, 0, 0], [-1, 0, 0.0]]), 1.0)
    hypotheses = search(marginal, priors)
    assert hypotheses.pairs(0)
    assert hypotheses.posterior(0)[1] == pytest.approx(hypotheses.posterior(0)[2])
