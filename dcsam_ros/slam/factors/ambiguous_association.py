"""A track that shows one of several objects, as the paper's semantic max-mixture (section V-C)."""

import numpy as np

from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.factors.bearing_range import association_factor
from dcsam_ros.slam.factors.null_hypothesis import INLIER, NULL, Hypothesis
from dcsam_ros.solver import Component, Discrete, DiscreteFactor

FIRST_ALTERNATIVE = NULL + 1  # mode


def class_prior(landmark: int, attributes: Attributes) -> DiscreteFactor:
    evidence = attributes.class_evidence
    return DiscreteFactor.from_costs(_class_of(landmark, attributes), evidence.max() - evidence)


def ambiguous_association(
    track: int, attributes: Attributes, owner: int, alternatives: list[int], sigma: float
) -> Hypothesis:
    """Its modes are the owner, the null hypothesis, and then each alternative."""
    own = association_factor(track, owner, sigma, may_be_wrong=True)
    assert isinstance(own, Hypothesis)
    others = [Component(association_factor(track, id_, sigma)) for id_ in alternatives]
    mixture = Hypothesis(*own.components, *others)
    likelihood = attributes.probabilities * len(attributes.probabilities)
    for mode, id_ in [(INLIER, owner), *enumerate(alternatives, FIRST_ALTERNATIVE)]:
        table = np.ones((mixture.switch.cardinality, len(likelihood)))
        table[mode] = likelihood
        mixture.tables += (DiscreteFactor([mixture.switch, _class_of(id_, attributes)], table),)
    return mixture


def _class_of(landmark: int, attributes: Attributes) -> Discrete:
    classes = len(attributes.class_evidence)  # more may come, and then it is another variable
    return Discrete(f"class {landmark} of {classes}", classes)
