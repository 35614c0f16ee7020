"""The public tables that have covariates, suppressed values or areas."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bench.data import TRAINING_ROWS, Array, data_file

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


def boundaries(name: str, key: str) -> Any:
    """A GeoSeries of polygons by code, in longitude and latitude."""
    import geopandas

    return geopandas.read_file(data_file(f"{name}.geojson")).set_index(key).geometry


def tracts() -> Any:
    """New York's peopled tracts, with the "share" of graduates among "people" over 25."""
    rows = pd.read_csv(data_file("nyc_tracts.csv"), dtype={"puma": str})
    rows = rows[(rows["pop_over_25"] > 100) & (rows["mean_income"] > 0)]
    return rows.assign(
        people=rows["pop_over_25"],
        share=rows["bachelor_or_more"] / rows["pop_over_25"],
        log_income=np.log(rows["mean_income"]),
        young=rows["under_18"] / rows["population"],
    ).reset_index(drop=True)


def by_zone(rows: Any, key: str) -> Any:
    """The same two columns, for a coarser zoning."""
    sums = rows.groupby(key)[["bachelor_or_more", "people"]].sum()
    return sums.assign(share=sums["bachelor_or_more"] / sums["people"])


def blocks(seed: int = 0) -> tuple[Any, Any]:
    """California's training and held-out blocks, with the "fips" of their counties."""
    rows = pd.read_csv(data_file("california_housing.csv"))
    rows = rows.join(pd.read_csv(data_file("california_housing_county.csv"), dtype=str))
    order = np.random.default_rng(seed).permutation(len(rows))
    return rows.iloc[order[:TRAINING_ROWS]], rows.iloc[order[TRAINING_ROWS:]]
