"""The public tables that have covariates, suppressed values or areas."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bench.data import Array, data_file

RATING_BANDS = {"age": [25, 35, 55], "bonus_malus": [0, 4, 9]}  # the top of each but the last


class Portfolio(NamedTuple):
    """Rows with "lon", "lat", "exposure", "claims" and a 0/1 column for each of the `factors`."""

    table: Any
    policies: Any
    factors: list[str]

    def deviance(self, rates: Array) -> float:
        """The mean Poisson deviance of the held-out policies."""
        claims, expected = self.policies["claims"], rates * self.policies["exposure"]
        return float(2 * np.mean(xlogy(claims, claims / expected) - claims + expected))


def belgium(seed: int = 0) -> Portfolio:
    """Half of the motor policies summed by postcode and rating class, and the other half."""
    policies = pd.read_csv(data_file("belgium_mtpl_policies.csv"))
    postcodes = pd.read_csv(data_file("belgium_mtpl_postcodes.csv"))[["postcode", "lon", "lat"]]
    bands = pd.DataFrame(
        {name: np.searchsorted(tops, policies[name]) for name, tops in RATING_BANDS.items()}
    )
    factors = pd.get_dummies(bands, columns=list(bands), drop_first=True).join(policies["diesel"])
    rows = policies[["postcode", "exposure", "claims"]].join(factors.astype(float))
    rows, names = rows.merge(postcodes, how="left"), list(factors)
    train = np.random.default_rng(seed).random(len(rows)) < 0.5
    table = rows[train].groupby(["postcode", "lon", "lat", *names], as_index=False).sum()
    return Portfolio(table, rows[~train], names)


def covid() -> Any:
    """Deaths by US county, with the code as text."""
    table = pd.read_csv(data_file("us_county_covid_deaths.csv"), dtype={"fips": str})
    return table.assign(fips=table["fips"].str.zfill(5))
