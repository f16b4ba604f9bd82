"""Discrete variables, and the factors that involve them. A cost is a negative log density."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import gtsam
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcsam_ros.arrays import Array
from dcsam_ros.solver.errors import SolverError, finite_error, names


class Discrete(NamedTuple):
    """A variable that takes the modes 0 to `cardinality` - 1. Its name identifies it."""

    name: str
    cardinality: int


def _variables(variables: Discrete | Iterable[Discrete]) -> tuple[Discrete, ...]:
    found = (variables,) if isinstance(variables, Discrete) else tuple(variables)
    if not found:
        raise SolverError("a discrete or hybrid factor needs a discrete variable")
    for variable in found:
        if not isinstance(variable, Discrete):
            raise SolverError(f"{variable!r} is not a Discrete variable")
        if variable.cardinality < 1:
            raise SolverError(f"discrete variable {variable.name} needs at least one mode")
    if len({variable.name for variable in found}) < len(found):
        raise SolverError(f"a factor lists a variable twice: {spelled(found)}")
    return found


def spelled(variables: Iterable[Discrete]) -> str:
    return ", ".join(str(variable.name) for variable in variables)


class DiscreteFactor:
    """A table of probabilities with one axis for each variable. Zeros forbid a combination."""

    __slots__ = ("costs", "variables")

    def __init__(self, variables: Discrete | Iterable[Discrete], probabilities: ArrayLike) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            self._fill(variables, -np.log(np.asarray(probabilities, dtype=float)))

    @classmethod
    def from_costs(cls, variables: Discrete | Iterable[Discrete], costs: ArrayLike) -> Self:
        """Build the factor from negative logarithms, which cannot underflow."""
        factor = cls.__new__(cls)
        factor._fill(variables, np.array(costs, dtype=float))
        return factor

    def _fill(self, variables: Discrete | Iterable[Discrete], costs: Array) -> None:
        self.variables = _variables(variables)
        self.costs = costs
        shape = tuple(variable.cardinality for variable in self.variables)
        if costs.shape != shape:
            raise SolverError(
                f"the table on {spelled(self.variables)} has the shape {costs.shape}, "
                f"but the cardinalities are {shape}"
            )
        if not math.isfinite(costs.min()):
            raise SolverError(
                f"the table on {spelled(self.variables)} needs finite probabilities, "
                "none negative and at least one above zero"
            )


def _normalizer(factor: gtsam.NonlinearFactor) -> float:
    """Return log sqrt(det(2 pi Sigma)). A robust loss counts as the Gaussian that it wraps."""
    noise = factor.noiseModel() if isinstance(factor, gtsam.NoiseModelFactor) else None
    if isinstance(noise, gtsam.noiseModel.Robust):
        noise = noise.noise()
    if noise is None or noise.isConstrained():
        return 0.0
    return float(noise.negLogConstant())


class Component:
    """The continuous factors that hold in one mode; there may be none.

    It costs their errors, plus each Gaussian's normaliser, plus `cost`. With `normalize=False`
    the normalisers are left out.
    """

    __slots__ = ("constant", "factors")

    def __init__(
        self,
        factors: gtsam.NonlinearFactor | Iterable[gtsam.NonlinearFactor] = (),
        cost: float = 0.0,
        *,
        normalize: bool = True,
    ) -> None:
        self.factors = tuple(factors) if isinstance(factors, Iterable) else (factors,)
        for factor in self.factors:
            if not isinstance(factor, gtsam.NonlinearFactor):
                raise SolverError(f"a component holds GTSAM factors, not {type(factor).__name__}")
        self.constant: float = cost + (sum(map(_normalizer, self.factors)) if normalize else 0.0)
        if not self.constant > -math.inf:
            raise SolverError(f"the component on {names(self.keys)} has the cost {self.constant}")

    @property
    def keys(self) -> list[int]:
        return list({key: None for f in self.factors for key in f.keys()})  # noqa: SIM118

    def cost(self, values: gtsam.Values) -> float:
        total = self.constant
        for factor in self.factors:
            total += finite_error(factor, values)
        return total


ComponentLike: TypeAlias = Component | gtsam.NonlinearFactor


class HybridFactor:
    """One component for each mode of a variable, or for each combination of several.

    With several variables, nest the lists with the first variable outermost. `tables` are
    discrete factors that join and leave the problem together with this one.
    """

    __slots__ = ("components", "keys", "tables", "variables")

    def __init__(
        self,
        variables: Discrete | Iterable[Discrete],
        components: Sequence[Any],
        tables: Iterable[DiscreteFactor] = (),
    ) -> None:
        self.variables = _variables(variables)
        self.tables = tuple(tables)
        level = [components]
        for variable in self.variables:
            if any(
                not isinstance(row, Sequence) or len(row) != variable.cardinality for row in level
            ):
                raise SolverError(
                    f"discrete variable {variable.name} needs a list of "
                    f"{variable.cardinality} components, one for each mode"
                )
            level = [item for row in level for item in row]
        self.components = tuple(c if isinstance(c, Component) else Component(c) for c in level)
        self.keys = tuple({key: None for c in self.components for key in c.keys})

    def index(self, modes: Mapping[Discrete, int]) -> int:
        """Return the place in `components` of the one that holds in these modes."""
        index = 0
        for variable in self.variables:
            index = index * variable.cardinality + modes[variable]
        return index

    def costs(self, values: gtsam.Values) -> Array:
        """Return the cost of every component, with one axis for each variable."""
        costs = np.array([component.cost(values) for component in self.components])
        return costs.reshape([variable.cardinality for variable in self.variables])


_mixture_numbers = itertools.count()


class MaxMixture(HybridFactor):
    """The best of several components, chosen by a variable of its own."""

    __slots__ = ("variable",)

    def __init__(self, components: Sequence[ComponentLike], name: str | None = None) -> None:
        self.variable = Discrete(name or f"mixture#{next(_mixture_numbers)}", len(components))
        super().__init__(self.variable, components)


class Choice(NamedTuple):
    """The best modes of a `CustomHybridFactor`, and the component that holds in them."""

    modes: NDArray[np.integer]
    component: Component


class CustomHybridFactor(ABC):
    """A hybrid factor that finds its own best modes, for when they are too many to list.

    Its discrete variables are private, so no other factor can involve them.
    """

    def __init__(self, keys: Iterable[int]) -> None:
        self.keys = tuple(keys)

    @abstractmethod
    def choose(self, values: gtsam.Values) -> Choice:
        """Return the modes of least cost at `values`. Equal modes mean an equal component."""


Factor: TypeAlias = gtsam.NonlinearFactor | DiscreteFactor | HybridFactor | CustomHybridFactor
