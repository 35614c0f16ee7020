"""The probability of a table, as a function of the hyperparameters and the sites."""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sqlgp._covariance import CovarianceModel, axes_of
from sqlgp._grouping import Groups
from sqlgp._likelihoods import Likelihood, Normal, Review, Sites, Sweep
from sqlgp._mean import Design, Mean, in_solver_units
from sqlgp._parameters import Prior, Values
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats
from sqlgp._settings import Form
from sqlgp._solvers import Evaluation, Neighborhoods, Solver, System, make_solver


class Derivatives(NamedTuple):
    """Derivatives by the entries of the values, in the order of `theta_`.

    The first two are along a basis of the solver's, which `jacobian` takes to the values. That way
    no square of the data's units is ever formed.
    """

    gradient: Floats
    information: Floats
    jacobian: Floats
    direct: Floats  # the rest of the gradient, by the values
    stiffness: Floats  # the priors' curvature, by the logarithms
    most: float  # that the information on the log dispersion can be expected to be

    @property
    def by_values(self) -> Floats:
        return self.jacobian @ self.gradient + self.direct


class Objective(NamedTuple):
    value: float  # the log evidence plus the log priors, less `Likelihood.constant`
    slopes: Derivatives | None
    sweep: Sweep | None  # the step from `sites`, if they move
    evaluation: Evaluation
    sites: Sites


class Evidence:
    """Everything that the hyperparameters leave fixed. `priors` are theirs, by name."""

    def __init__(
        self,
        form: Form,
        groups: Groups,
        covariance: CovarianceModel,
        likelihood: Likelihood,
        mean: Mean,
        priors: Mapping[str, Prior],
    ) -> None:
        self.form, self.groups, self.covariance, self.m = (
            form,
            groups,
            covariance,
            covariance.n_sites,
        )
        self.support, self.likelihood = covariance.support, likelihood
        self.mean, self.priors = mean, priors

    def with_mean(self, mean: Mean) -> Self:
        changed = copy.copy(self)
        changed.mean = mean
        for name in "design", "covariates":
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def design(self) -> Design:
        return Design(self.mean, self.groups.by_place, *self.covariates)

    @cached_property
    def covariates(self) -> tuple[Floats | None, Floats]:
        """The covariates that the slopes multiply in each group, and what is added to that."""
        groups, tangent = self.groups, self.mean.tangent
        if tangent is None or groups.covariates is None:
            return groups.covariates, np.broadcast_to(0.0, len(groups.place_of))
        area = np.append(groups.places.keys(), groups.empty.keys()).astype(int)[groups.place_of]
        own = tangent.covariates[area]
        return np.where(np.isnan(own), groups.covariates, own), tangent.offsets[area]

    def solver(self, values: Values) -> Solver:
        return make_solver(
            self.form.solver, self.covariance, axes_of(values), self.form.n_neighbors
        )

    def system(self, values: Values, sites: Sites) -> System:
        amplitude, (columns, v, _, departed, _) = values.amplitude, self.design.collapse(sites)
        noise, factors = values.dispersion / amplitude, in_solver_units(columns, amplitude)
        if departed is not None:
            departed = departed * np.outer(factors, factors / noise)
        return System(
            self.covariance.at(values, sites.outlying),
            v * noise,
            columns * factors[:, None],
            partial(self.mean.at(values).trend, amplitude=amplitude, departed=departed),
        )

    def _q(self, evaluation: Evaluation, sites: Sites, values: Values) -> float:
        log_det, trend, *_ = evaluation
        extra, log_ratio = self.design.n_extra, self.design.collapse(sites).log_ratio
        total = self.m * math.log(2 * math.pi * values.amplitude) + log_det + trend.log_det
        return (
            -(
                total
                + trend.quadratic
                + extra * math.log(2 * math.pi * values.dispersion)
                + log_ratio
            )
            / 2
        )

    def at_held_sites(self, solver: Solver, sites: Sites, values: Values) -> float:
        """Q and the log priors."""
        value = self._q(solver.evaluate(self.system(values, sites), None), sites, values)
        return value + sum(prior(getattr(values, name))[0] for name, prior in self.priors.items())

    def objective(
        self,
        solver: Solver,
        sites: Sites,
        values: Values,
        with_slopes: bool,
        near: Neighborhoods | None = None,
        is_final: bool = False,
    ) -> Objective:
        """At these sites. The cavities are the solver's, unless they are to come from `near`."""
        amplitude, sites = values.amplitude, sites.at(values.dispersion)
        system = self.system(values, sites)
        directions = self._directions(system, sites, amplitude) if with_slopes else None
        evaluation = solver.evaluate(system, directions, is_final)

        def cavities() -> Normal:
            left = (
                evaluation.left_out() if near is None else near.left_out(system, evaluation.trend)
            )
            return self.design.cavities(values, sites, left)

        review = self.likelihood.review(sites, cavities, values.dispersion, with_slopes)
        priors = {name: prior(getattr(values, name)) for name, prior in self.priors.items()}
        value = (
            self._q(evaluation, sites, values) + review.value + sum(x[0] for x in priors.values())
        )
        slopes = self._slopes(values, evaluation, review, priors) if with_slopes else None
        return Objective(value, slopes, review.sweep, evaluation, sites)

    def _directions(self, system: System, sites: Sites, amplitude: float) -> Floats:
        """Of the diagonal: the nugget's, the noise, and any part that nothing scales."""
        noise, fixed = system.noise, [] if sites.outlying is None else [sites.outlying / amplitude]
        if sites.noise is not None:  # which is finite only for a group alone at its place
            share = np.minimum(sites.noise[0] / sites.v, 1)[self.groups.by_place.starts]
            noise, fixed = noise * share, [sum(fixed, noise * (1 - share))]
        return np.array([np.ones(self.m), noise, *fixed])

    def _slopes(
        self, values: Values, evaluation: Evaluation, review: Review, priors: dict[str, Any]
    ) -> Derivatives:
        """The basis is a factor on all of A, the directions, the lengths, a factor on the noise as
        far as that acts otherwise than through A, and one on each variance that the mean learns.
        """
        _, trend, slopes, of_solver, *_ = evaluation
        of_covariance, n, extra = self.covariance.jacobian(values), len(slopes), self.design.n_extra
        lengths, at = n + 3 - of_covariance.shape[1], len(values.length_scale) + 2
        gradient, information = np.empty(n + 2), np.zeros((n + 2, n + 2))
        gradient[0], gradient[1:-1] = (trend.squares - self.m) / 2, slopes
        gradient[-1] = review.slope + (trend.departed - extra) / 2
        information[:-1, :-1], information[-1, -1] = of_solver, review.information + extra / 2
        rows = np.zeros((len(of_covariance) + 1, n + 2))
        rows[at, 2] = rows[at, -1] = 1 / values.dispersion
        others = np.arange(len(rows)) != at
        rows[others, :2], rows[others, lengths:-1] = of_covariance[:, :2], of_covariance[:, 2:]
        rows[0, 2:lengths] = -rows[0, 0]  # what the rest leave of a factor on A is K_uu's
        # The average information has no bound where a site has a pull but next to no precision.
        most = self.m / 2 + information[-1, -1]
        if values.classes is not None:
            own, of_classes = self.mean.at(values).derivatives(trend, values.amplitude)
            gradient, information = np.append(gradient, own), _blocks(information, of_classes)
            rows = _blocks(rows, np.diag(1 / values.classes))
        of_priors, begin = np.zeros((2, len(rows))), 0
        for name, value in values.by_name().items():
            end = begin + (len(value) if isinstance(value, np.ndarray) else 1)
            # The effects must see the likelihoods as the dispersion does, on their ridge.
            if name == self.covariance.effect and not extra:
                of_priors[0, begin] = review.by_variance
            if name in priors:
                of_priors[0, begin:end] += priors[name][1]
                of_priors[1, begin:end] = priors[name][2]
            begin = end
        return Derivatives(gradient, information, rows, of_priors[0], of_priors[1], most)


def _blocks(a: Floats, b: Floats) -> Floats:
    """Along the diagonal."""
    both = np.zeros(np.add(a.shape, b.shape))
    both[: a.shape[0], : a.shape[1]], both[a.shape[0] :, a.shape[1] :] = a, b
    return both
