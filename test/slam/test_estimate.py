"""What is read from a solved graph equals what another solve gives."""

from collections import Counter
from itertools import pairwise

import gtsam
import numpy as np

from dcsam_ros.slam.backend.graph import Graph
from dcsam_ros.slam.core.estimate import POINTS_AT_ONCE
from dcsam_ros.slam.core.keys import landmark_key

NOISE = gtsam.noiseModel.Diagonal.Sigmas(np.array([0.1, 0.2, 0.3]))


def chain(count):
    keys, rng = [landmark_key(n) for n in range(count)], np.random.default_rng(0)
    steps = (gtsam.BetweenFactorPoint3(a, b, rng.normal(size=3), NOISE) for a, b in pairwise(keys))
    return keys, [gtsam.PriorFactorPoint3(keys[0], np.zeros(3), NOISE), *steps]


def solved(factors):
    def zeros(keys):
        values = gtsam.Values()
        for key in keys:
            values.insert(key, np.zeros(3))
        return values

    graph = Graph(0.01, Counter())
    graph.solve(factors, zeros)
    graph.converge()
    return graph


def test_a_factor_is_taken_out_of_a_marginal_as_if_it_had_never_been_added():
    keys, factors = chain(8)
    loop, asked = gtsam.BetweenFactorPoint3(keys[7], keys[1], np.ones(3), NOISE), keys[:0:-2]
    marginal, without = solved([*factors, loop]).points_without([loop], asked), solved(factors)
    np.testing.assert_allclose(marginal.means, without.points(asked), atol=1e-6)
    covariance = marginal.covariance.swapaxes(1, 2).reshape(12, 12)
    np.testing.assert_allclose(covariance, without.covariance(*asked), atol=1e-9)


def test_there_is_no_marginal_without_the_only_factor_that_holds_a_point():
    keys, factors = chain(3)
    assert solved(factors).points_without(factors[-1:], keys) is None


def test_covariances_in_batches_are_those_of_each_point():
    keys, factors = chain(POINTS_AT_ONCE + 1)
    covariances = solved(factors).point_covariances(keys)
    for steps, key in enumerate(keys, 1):
        np.testing.assert_allclose(covariances[key], steps * NOISE.covariance(), atol=1e-9)
