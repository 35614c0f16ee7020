"""Each library, set up as a user who cares about speed would.

A library has a method for each kind of work that it can do, which returns the job to be timed.
Peers are imported only inside methods, so that each is loaded only in its own process.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg import blas, lapack

import sqlgp
from bench.data import Array
from bench.harness import Job, import_gpboost
from bench.peers.problems import Problem
from sqlgp import reference

Objective = Callable[[Array], tuple[float, Array]]
Predictor = Callable[[Array], tuple[Array, ...]]


class Library:
    name: str
    package: str

    def __init__(self, problem: Problem) -> None:
        self.problem, self.case = problem, problem.case


class Regression(Library):
    """What the Gaussian process libraries share. Predictions are of the centred values."""

    def make_objective(self) -> Objective:
        """Q and its gradient, from the logarithms of the amplitude, length scale and nugget."""
        raise NotImplementedError

    def make_predictor(self, parameters: Array, with_std: bool) -> Predictor:
        raise NotImplementedError

    def chunk(self, with_std: bool) -> int:
        """Rows a call: few enough to stay in cache for the mean, and enough for level-3 BLAS."""
        return 1024 if with_std else max(2**19 // self.problem.m, 256)

    def in_chunks(self, predict: Predictor, X: Array, with_std: bool) -> tuple[Array, ...]:
        size = self.chunk(with_std)
        if len(X) <= size:
            return predict(X)
        parts = [predict(X[start : start + size]) for start in range(0, len(X), size)]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def objective(self) -> Job:
        objective = self.make_objective()
        # Never the same theta twice in a row, so that no library can answer from a cache.
        thetas = itertools.cycle([self.problem.theta, self.problem.theta + 1e-9])
        return Job(lambda: objective(next(thetas)))

    def mean(self, with_std: bool = False) -> Job:
        predict, X = self.make_predictor(self.problem.parameters, with_std), self.problem.queries()
        self.in_chunks(predict, X[:100], with_std)  # a first call is timed in bench.scoring
        return Job(lambda: self.in_chunks(predict, X, with_std))

    def std(self) -> Job:
        return self.mean(with_std=True)

    def learn(self) -> tuple[Array, Predictor]:
        """The fitted amplitude, length scale, nugget and dispersion, and the fitted mean."""
        objective, problem = self.make_objective(), self.problem
        theta = scipy.optimize.minimize(
            lambda theta: tuple(-part for part in objective(theta)),
            problem.theta,
            method="L-BFGS-B",
            jac=True,
            bounds=problem.bounds,
        ).x
        parameters = np.exp(theta)
        return np.append(parameters, problem.dispersion), self.make_predictor(parameters, False)

    def fit(self) -> Job:
        def run() -> Array:
            parameters, predict = self.learn()
            self.in_chunks(predict, self.problem.split.X_test, False)
            return parameters

        self.make_predictor(self.problem.parameters, False)  # so that imports are not timed
        return Job(run)


class Sqlgp(Regression):
    name = package = "sqlgp"

    def fitted(self, *held: float) -> sqlgp.SummaryGP:
        problem, case = self.problem, self.case
        return sqlgp.SummaryGP(
            case.kernel,
            method="sql",
            solver="exact",
            n_threads=case.threads,
            dispersion=problem.dispersion,
            prior_mean=0,
            **dict(zip(("amplitude", "length_scale", "nugget"), held, strict=False)),
        ).fit(problem.locations, problem.centred, count=problem.count, cell_size=case.cell_size)

    def chunk(self, with_std: bool) -> int:
        return 2**62

    def make_objective(self) -> Objective:
        gp = self.fitted(*self.problem.parameters)

        def objective(theta: Array) -> tuple[float, Array]:
            whole = [*theta, gp.theta_[-1]]
            value, gradient = gp.log_marginal_likelihood(whole, eval_gradient=True)
            return value, gradient[:3]

        return objective

    def make_predictor(self, parameters: Array, with_std: bool) -> Predictor:
        return _predictor(self.fitted(*parameters), with_std)

    def learn(self) -> tuple[Array, Predictor]:
        gp = self.fitted()
        return np.exp(gp.theta_), _predictor(gp, False)

    def summarize(self) -> Job:
        X, y = self.problem.raw_rows()

        def run() -> tuple[Array, ...]:
            summary = sqlgp.summarize(X, y, cell_size=self.case.cell_size)
            return summary.values, summary.variance, summary.count

        return Job(run)

    def method_fit(self) -> Job:
        """A default fit under either method. The Bernoulli outcome is a value above $250,000."""
        case, split = self.case, self.problem.split
        if case.family == "bernoulli":
            split = split._replace(y=(split.y > 2.5).astype(float))
        summary = split.summarize(case.cell_size)
        gp = sqlgp.SummaryGP(case.kernel, case.family, method=case.method)
        return Job(lambda: gp.fit(summary))

    def method_mean(self) -> Job:
        gp, X = self.method_fit().run(), self.problem.queries()
        return Job(lambda: gp.predict(X))


def _predictor(gp: Any, with_std: bool) -> Predictor:
    """For an estimator with scikit-learn's `predict`."""
    return (lambda X: gp.predict(X, return_std=True)) if with_std else (lambda X: (gp.predict(X),))


class Reference(Regression):
    """`sqlgp.reference`, which is written to be read, with the factor kept between chunks."""

    name, package = "reference", "numpy"

    def make_objective(self) -> Objective:
        problem, Z = self.problem, self.problem.locations

        def objective(theta: Array) -> tuple[float, Array]:
            amplitude, length_scale, nugget = np.exp(theta)
            K, white = problem.covariance(amplitude, length_scale, 0), nugget * np.eye(problem.m)
            slope = amplitude * reference.gram_gradient(Z, Z, self.case.kernel, length_scale)[0]
            system = K + white, problem.noise, problem.centred
            return reference.Q(*system), reference.gradient(*system, [K, slope, white])

        return objective

    def make_predictor(self, parameters: Array, with_std: bool) -> Predictor:
        problem, (amplitude, length_scale, nugget) = self.problem, parameters
        L = np.linalg.cholesky(problem.covariance(*parameters) + np.diag(problem.noise))
        alpha = scipy.linalg.cho_solve((L, True), problem.centred)

        def predict(X: Array) -> tuple[Array, ...]:
            K = amplitude * reference.gram(X, problem.locations, self.case.kernel, length_scale)
            if not with_std:
                return (K @ alpha,)
            V = scipy.linalg.solve_triangular(L, K.T, lower=True, check_finite=False)
            return K @ alpha, np.sqrt(amplitude + nugget - np.sum(V * V, axis=0))

        return predict


class ScikitLearn(Regression):
    name, package = "scikit-learn", "sklearn"

    def fitted(self, parameters: Array, **options: Any) -> Any:
        from sklearn.gaussian_process import GaussianProcessRegressor
        from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

        problem = self.problem
        amplitude, length, nugget = zip(parameters, np.exp(problem.bounds), strict=True)
        k = RBF(*length) if self.case.kernel == "gaussian" else Matern(*length, nu=0.5)
        kernel = ConstantKernel(*amplitude) * k + WhiteKernel(*nugget)
        gp = GaussianProcessRegressor(kernel, alpha=problem.noise, **options)
        return gp.fit(problem.locations, problem.centred)

    def make_objective(self) -> Objective:
        gp = self.fitted(self.problem.parameters, optimizer=None)
        return lambda theta: gp.log_marginal_likelihood(theta, True, clone_kernel=False)

    def make_predictor(self, parameters: Array, with_std: bool) -> Predictor:
        return _predictor(self.fitted(parameters, optimizer=None), with_std)

    def learn(self) -> tuple[Array, Predictor]:
        gp = self.fitted(self.problem.parameters)
        return np.append(np.exp(gp.kernel_.theta), self.problem.dispersion), _predictor(gp, False)


class GPy(Regression):
    name = package = "GPy"

    def model(self, parameters: Array) -> Any:
        import GPy

        problem, (amplitude, length_scale, nugget) = self.problem, parameters
        k = GPy.kern.RBF if self.case.kernel == "gaussian" else GPy.kern.Exponential
        kernel = k(2, amplitude, length_scale) + GPy.kern.White(2, nugget)
        model = GPy.models.GPHeteroscedasticRegression(
            problem.locations.copy(), problem.centred[:, None], kernel
        )
        model.likelihood.variance.fix(problem.noise[:, None])
        return model

    def make_objective(self) -> Objective:
        model = self.model(self.problem.parameters)

        def objective(theta: Array) -> tuple[float, Array]:
            model.kern[:] = np.exp(theta)  # this recomputes the likelihood and its gradient
            return float(model.log_likelihood()), model.kern.gradient * np.exp(theta)

        return objective

    def make_predictor(self, parameters: Array, with_std: bool) -> Predictor:
        model = self.model(parameters)
        alpha = model.posterior.woodbury_vector[:, 0]

        def predict(X: Array) -> tuple[Array, ...]:
            if not with_std:  # its predict always computes the variance too
                return (model.kern.K(X, model.X) @ alpha,)
            mean, variance = model.predict_noiseless(X)
            return mean[:, 0], np.sqrt(variance[:, 0])

        return predict


class GPyTorch(Regression):
    """In float64, with Cholesky factors throughout."""

    name, package = "GPyTorch", "gpytorch"

    def model(self) -> tuple[Any, Callable[[Array], list[Any]]]:
        """The model, and a function that sets theta and returns the tensors that hold it."""
        import gpytorch
        import torch

        torch.set_default_dtype(torch.float64)
        # For the rest of the process, which is this library's own.
        gpytorch.settings.fast_computations(False, False, False).__enter__()
        gpytorch.settings.max_cholesky_size(2**31).__enter__()
        gpytorch.settings.fast_pred_var().__enter__()  # keeps the inverse factor; exact here
        gpytorch.settings.debug(False).__enter__()

        def log_scale() -> Any:
            return gpytorch.constraints.Positive(torch.exp, torch.log)

        problem, kernels = self.problem, gpytorch.kernels
        if self.case.kernel == "gaussian":
            k = kernels.RBFKernel(lengthscale_constraint=log_scale())
        else:
            k = kernels.MaternKernel(0.5, lengthscale_constraint=log_scale())
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
            torch.tensor(problem.noise), learn_additional_noise=True, noise_constraint=log_scale()
        )

        class Model(gpytorch.models.ExactGP):
            def forward(self, X: Any) -> Any:
                return gpytorch.distributions.MultivariateNormal(torch.zeros(len(X)), self.k(X))

        model = Model(torch.tensor(problem.locations), torch.tensor(problem.centred), likelihood)
        model.k = kernels.ScaleKernel(k, outputscale_constraint=log_scale())
        raw = [model.k.raw_outputscale, k.raw_lengthscale, likelihood.second_noise_covar.raw_noise]

        def set_theta(theta: Array) -> list[Any]:
            for tensor, value in zip(raw, theta, strict=True):
                tensor.data.fill_(value)
            return raw

        return model, set_theta

    def make_objective(self) -> Objective:
        import torch

        model, set_theta = self.model()

        def objective(theta: Array) -> tuple[float, Array]:
            raw = set_theta(theta)
            value = model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
            return value.item(), np.array([g.item() for g in torch.autograd.grad(value, raw)])

        return objective

    def make_predictor(
        self, parameters: Array, with_std: bool, exact_variance: bool = True
    ) -> Predictor:
        import gpytorch
        import torch

        model, set_theta = self.model()
        set_theta(np.log(parameters))
        lanczos = gpytorch.settings.fast_computations(not exact_variance, False, False)
        with torch.no_grad(), lanczos, gpytorch.settings.max_cholesky_size(2**31 * exact_variance):
            # Calling the model forms the covariance among the queries too. Its caches do not.
            model.eval()(model.train_inputs[0][:2] + 0.01)
            alpha = model.prediction_strategy.mean_cache
            root = model.prediction_strategy.covar_cache if with_std else None

        @torch.no_grad()
        def predict(X: Array) -> tuple[Array, ...]:
            K = model.k(torch.from_numpy(X), *model.train_inputs).to_dense()
            if root is None:
                return ((K @ alpha).numpy(),)
            explained = (K @ root).square().sum(dim=1).numpy()
            return (K @ alpha).numpy(), np.sqrt(parameters[0] + parameters[2] - explained)

        return predict


class GPBoost(Regression):
    """Its own model has counts as weights, a learned dispersion and no nugget."""

    name, package = "GPBoost", "gpboost"
    objective = None  # it does not expose its gradient

    def model(self, weights: Array) -> tuple[Any, float]:
        """The model, and the range that stands for a length scale of 1."""
        smooth = self.case.kernel == "gaussian"
        function, unit = ("gaussian", np.sqrt(2)) if smooth else ("exponential", 1.0)
        locations = self.problem.locations.copy()
        return import_gpboost().GPModel(
            gp_coords=locations, cov_function=function, weights=weights
        ), unit

    def chunk(self, with_std: bool) -> int:
        return 11_000  # it factorises again in every call

    def make_predictor(self, parameters: Array, with_std: bool) -> Predictor:
        amplitude, length_scale, nugget = parameters
        model, unit = self.model(1 / (self.problem.noise + nugget))  # the common model, exactly
        given = {"y": self.problem.centred, "cov_pars": [1, amplitude, unit * length_scale]}

        def predict(X: Array) -> tuple[Array, ...]:
            f = model.predict(False, with_std, gp_coords_pred=X, **given)
            return (f["mu"], np.sqrt(f["var"] + nugget)) if with_std else (f["mu"],)

        return predict

    def learn(self) -> tuple[Array, Predictor]:
        typical = self.problem.count.mean()  # its start suits weights that average 1
        model, unit = self.model(self.problem.count / typical)
        model.fit(self.problem.centred)
        dispersion, amplitude, reach = np.ravel(model.get_cov_pars(format_pandas=False))
        parameters = np.array([amplitude, reach / unit, 0, dispersion * typical])
        return parameters, lambda X: (model.predict(False, gp_coords_pred=X)["mu"],)


class Pandas(Library):
    name = package = "pandas"

    def summarize(self) -> Job:
        import pandas as pd

        X, y = self.problem.raw_rows()
        frame, size = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}), self.case.cell_size

        def run() -> tuple[Array, ...]:
            # One integer key is faster than two, and floor of a quotient than floor division.
            a, b = (np.floor(frame[axis] / size).astype(np.int64) for axis in "ab")
            cells = frame["y"].groupby(a * 2**20 + b).agg(["mean", "var", "count"])
            return tuple(cells.to_numpy().T)

        return Job(run)


class Floor(Library):
    """The BLAS and LAPACK calls that the work needs, with nothing around them."""

    name, package = "LAPACK", "scipy"

    def objective(self) -> Job:
        problem = self.problem
        A = np.asfortranarray(problem.covariance(*problem.parameters) + np.diag(problem.noise))
        work = np.empty_like(A)

        def run() -> None:
            factor, failed = lapack.dpotrf(work, lower=True, clean=False, overwrite_a=True)
            if failed or lapack.dpotri(factor, lower=True, overwrite_c=True)[1]:
                raise np.linalg.LinAlgError("The covariance is not positive definite.")

        return Job(run, reset=lambda: np.copyto(work, A))

    def dgemm(self) -> Job:
        n = self.case.points
        A, B, C = (np.random.default_rng(seed).random((n, n)).T for seed in range(3))
        return Job(lambda: blas.dgemm(1.0, A, B, c=C, overwrite_c=True))


PEERS = ScikitLearn, GPy, GPyTorch, GPBoost
LIBRARIES = Sqlgp, Floor, Reference, *PEERS, Pandas
