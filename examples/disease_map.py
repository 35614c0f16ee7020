"""Disease mapping: from a table and a boundary file to a smoothed map.

Writes disease_map.png, and disease_map.csv with each area's rate, its 95% interval and the chance
that it exceeds the overall rate. Without arguments it makes up a country. Needs GeoPandas.
"""

import argparse

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import sqlgp


def simulate() -> tuple[pd.DataFrame, geopandas.GeoSeries]:
    """Districts of very different sizes around one hot spot, with 1 to 4 deaths suppressed."""
    rng = np.random.default_rng(0)
    towns = rng.uniform((4, 48), (12, 52), size=(300, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(towns)))
    districts = geopandas.GeoSeries(shapely.clip_by_rect(cells, 4, 48, 12, 52), crs=4326)
    lonlat = shapely.get_coordinates(shapely.centroid(districts.values))
    population = np.ceil(rng.lognormal(8.5, 1, size=300))
    rate = 1e-3 * (1 + 2 * np.exp(-np.sum((lonlat - (9, 50.5)) ** 2, axis=1) / 2))
    deaths = pd.Series(rng.poisson(rate * population))
    return pd.DataFrame(
        {"deaths": deaths.mask(deaths.between(1, 4)), "population": population}
    ), districts


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", nargs="?", help="a CSV file with a row for each area")
parser.add_argument("boundaries", nargs="?", help="any file of polygons that GeoPandas reads")
parser.add_argument("--key", default="fips", help="the column of codes in both (%(default)s)")
parser.add_argument("--events", default="deaths", help="the table's events (%(default)s)")
parser.add_argument("--exposure", default="population", help="and its exposure (%(default)s)")
parser.add_argument("--hidden", type=int, default=4, help="a blank is 1 to so many (%(default)s)")
args = parser.parse_args()
if args.table is None:
    table, polygons = simulate()
elif args.boundaries is None:
    parser.error("a table needs its boundaries")
else:
    polygons = geopandas.read_file(args.boundaries).to_crs(4326)
    polygons = polygons.set_index(polygons[args.key].astype(str)).geometry
    table = pd.read_csv(args.table, dtype={args.key: str}).set_index(args.key)
    if (widths := polygons.index.str.len()).nunique() == 1:  # a spreadsheet drops leading zeros
        table.index = table.index.str.zfill(widths[0])
    print(f"left out, as they have no boundary: {table.index.difference(polygons.index).tolist()}")
    table = table[table.index.isin(polygons.index)]

events, exposure = table[args.events], table[args.exposure]
areas = sqlgp.Areas.from_polygons(polygons)[table.index]
hidden = 1 / exposure, args.hidden / exposure
summary = sqlgp.Summary(areas, events / exposure, exposure, bounds=hidden)
gp = sqlgp.SummaryGP(family="poisson", metric="lonlat").fit(summary)

rate, (low, high) = gp.predict_groups(), gp.predict_interval()
draws = gp.sample(n_samples=2000, random_state=0)
overall = np.average(draws, axis=0, weights=exposure)
results = pd.DataFrame({"raw": events / exposure, "rate": rate, "low": low, "high": high})
results["chance_above"] = np.mean(draws > overall, axis=1)
results.to_csv("disease_map.csv", index_label=args.key)
print(gp)
print(f"events: {events.sum():.0f} published, and {events.isna().sum()} areas suppressed")
print(f"events with those imputed: {gp.impute() @ exposure:.0f}")
print(f"events after smoothing: {rate @ exposure:.0f}")
print(f"areas clearly above the overall rate: {np.sum(results.chance_above > 0.95)} of {len(rate)}")

figure, axes = plt.subplots(2, 2, figsize=(12, 7.5), layout="constrained")
scale = {"clim": (0, np.quantile(rate, 0.99))}
sqlgp.plot.summaries(gp, axes[0, 0], **scale).set_title("Published rates")
sqlgp.plot.choropleth(areas, rate, axes[0, 1], label="rate", **scale).set_title("Smoothed rates")
sqlgp.plot.mean(gp, axes[1, 0], resolution=400, **scale).set_title("The rate at each point")
chances = {"label": "chance", "cmap": "RdBu_r", "clim": (0, 1)}
sqlgp.plot.choropleth(areas, results.chance_above, axes[1, 1], **chances)
axes[1, 1].set_title("Chance of exceeding the overall rate")
figure.savefig("disease_map.png")
print("wrote disease_map.csv and disease_map.png")
