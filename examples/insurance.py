"""A motor tariff: from a table summed by postcode and rating class to a price for each policy.

Writes insurance.csv, with the expected cost of a year's cover by frequency and severity and by one
Tweedie model, and insurance.png, the effect of where one lives. Without arguments it makes up a
portfolio. Needs pandas.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sqlgp

PLACE = ["lon", "lat"]


def simulate() -> pd.DataFrame:
    """Policies whose claims are more frequent near one city."""
    rng, n = np.random.default_rng(0), 100_000
    postcodes = pd.DataFrame(rng.uniform((3, 50), (6, 51.5), (300, 2)), columns=PLACE)
    rows = postcodes.sample(n, replace=True, random_state=0, ignore_index=True).assign(
        age=rng.integers(18, 80, n), bonus_malus=rng.poisson(3, n), diesel=rng.integers(2, size=n)
    )
    city = np.exp(-((rows.lon - 4.4) ** 2) / 0.2 - (rows.lat - 50.8) ** 2 / 0.08)
    claims = rng.poisson(
        0.08 * np.exp(0.6 * city + 0.5 * (rows.age <= 25) + 0.08 * rows.bonus_malus)
    )
    return rows.assign(exposure=1.0, claims=claims, amount=rng.gamma(claims, 1200))


def rating_factors(policies: pd.DataFrame) -> pd.DataFrame:
    """Two columns of classes, and one of numbers."""
    return pd.DataFrame(
        {
            "age": pd.cut(policies.age, [0, 25, 35, 55, 120]),
            "bonus_malus": pd.cut(policies.bonus_malus, [-1, 0, 4, 9, 99]),
            "diesel": policies.diesel,
        }
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("policies", nargs="?", help="a CSV file like belgium_mtpl_policies.csv")
parser.add_argument("postcodes", nargs="?", help="one with the columns postcode, lon and lat")
args = parser.parse_args()
if args.policies is None:
    policies = simulate()
elif args.postcodes is None:
    parser.error("policies need their postcodes")
else:
    places = pd.read_csv(args.postcodes, usecols=["postcode", *PLACE])
    policies = pd.read_csv(args.policies).merge(places, how="left")

# All that the models see is this table.
factors = rating_factors(policies)
rows = policies[[*PLACE, "exposure", "claims", "amount"]].join(factors)
table = rows.groupby([*PLACE, *factors], as_index=False, observed=True).sum()
where, classes = table[PLACE], table[list(factors)]

frequency = sqlgp.SummaryGP(family="poisson", metric="lonlat")
frequency.fit(where, table.claims / table.exposure, count=table.exposure, covariates=classes)
# Claims have heavier tails than the gamma's. With Pearson's dispersion, one large claim is no hill.
sizes = table.amount / table.claims  # missing in a row without claims, whose count is 0
pearson = (table.claims * (sizes * table.claims.sum() / table.amount.sum() - 1) ** 2).mean()
severity = sqlgp.SummaryGP(family="gamma", metric="lonlat", dispersion=pearson)
severity.fit(where, sizes, count=table.claims, covariates=classes)

# Or one model of the cost of a year, which needs no count of claims.
cost = sqlgp.SummaryGP(family="tweedie", metric="lonlat")
cost.fit(where, table.amount / table.exposure, count=table.exposure, covariates=classes)

claims, size, direct = (
    gp.predict(policies[PLACE], covariates=factors) for gp in (frequency, severity, cost)
)
prices = pd.DataFrame({"price": claims * size, "tweedie_price": direct})
policies.join(prices).to_csv("insurance.csv", index=False)

print(f"{len(policies):,} policies in {len(table):,} rows")
# Each class over the commonest of its kind, at one place. Draws give the ratio's interval.
base = factors.mode().iloc[0].to_dict()
for name, column in factors.items():
    levels = [base[name], *(x for x in column.drop_duplicates().sort_values() if x != base[name])]
    here, varied = where.iloc[[0] * len(levels)], base | {name: levels}
    draws = frequency.sample(here, 2000, random_state=0, covariates=varied)
    for level, ratio in zip(levels[1:], draws[1:] / draws[0], strict=True):
        low, middle, high = np.quantile(ratio, [0.025, 0.5, 0.975])
        print(f"{name} {level} over {base[name]}: {middle:.2f} ({low:.2f} to {high:.2f})")
for name, premiums in (policies.exposure @ prices).items():
    print(f"{name}, over the claims paid: {premiums / policies.amount.sum():.3f}")

figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
sqlgp.plot.mean(frequency, ax, cmap="YlOrRd").set_title("Claims a year, in the commonest classes")
ax.plot(*where.drop_duplicates().to_numpy().T, ".", color="0.3", markersize=1.5)
figure.savefig("insurance.png")
print("wrote insurance.csv and insurance.png")
