"""What a predictor asks about the table that it was fitted on."""

from typing import NamedTuple, Protocol

from sqlgp._grouping import Grouping
from sqlgp._likelihoods import Normal
from sqlgp._predictor.latent import Field
from sqlgp._runtime.saved import Arrays
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import Support


class Laws(NamedTuple):
    """The Gaussian posterior of every group, and what it rests on."""

    f: Normal
    field: Field  # of every place
    covariates: Floats | None  # that the slopes multiply


class Table(Protocol):
    """What a model says of its own table."""

    @property
    def grouping(self) -> Grouping: ...

    @property
    def empty(self) -> Support:
        """The places, or the occasions, with count 0."""

    @property
    def every(self) -> Support:
        """The distinct places: those that are fitted, and then the others."""

    @property
    def place_of(self) -> Integers:
        """Among those, that of each place or occasion of the grouping."""

    @property
    def times(self) -> Floats | None:
        """Of each of those occasions."""

    @property
    def places(self) -> tuple[Floats, Floats | None]:
        """The value of each fitted place on the data's scale, and the covariates that it is for."""

    @property
    def fitted(self) -> Field:
        """At those places, with their own effects."""

    @property
    def of_groups(self) -> Floats:
        """(2, groups) the mean and standard deviation of each on the data's scale."""

    @property
    def laws(self) -> Laws: ...

    def quantiles(self, groups: Integers, z: Floats) -> Floats:
        """(groups, len(z)) those of f at normal scores z, in some fitted groups."""

    def smoothed(self) -> Floats:
        """(2, rows) `of_groups` for each row."""

    def leave_one_out(self) -> Floats:
        """(2, rows) the latent mean and variance of each row's group given the others."""

    def imputed(self) -> Floats:
        """The values, with each bounded one at its expectation within its bounds."""

    def arrays(self) -> Arrays: ...
