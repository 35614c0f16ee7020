"""Trends: from a table by area and year to maps, series and next year's forecast.

Writes trends.png, and trends.csv with each area's change from the first year to the last, and its
forecast with a 95% interval. A suppressed count is a blank, or text such as "<10". Without
arguments it makes up a country. Needs GeoPandas.
"""

import argparse

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import sqlgp


def simulate() -> tuple[pd.DataFrame, geopandas.GeoSeries]:
    """Ten years in which the rate rises in the east, with 1 to 4 events suppressed."""
    rng = np.random.default_rng(0)
    towns = rng.uniform((6, 48), (12, 52), size=(40, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(towns)))
    districts = geopandas.GeoSeries(shapely.clip_by_rect(cells, 6, 48, 12, 52), crs=4326)
    east = shapely.get_x(shapely.centroid(districts.values)) - 8
    area, age = np.indices((40, 10)).reshape(2, -1)
    population = np.ceil(rng.lognormal(10, 0.8, size=40))[area]
    events = pd.Series(rng.poisson(5e-4 * np.exp(0.02 * east[area] * age) * population))
    columns = {"area": area, "year": 2015 + age, "population": population}
    return pd.DataFrame(columns | {"count": events.mask(events.between(1, 4))}), districts


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", nargs="?", help="a CSV file with a row for each area and year")
parser.add_argument("boundaries", nargs="?", help="any file of polygons that GeoPandas reads")
parser.add_argument("--key", default="area", help="the column of codes in both (%(default)s)")
parser.add_argument("--year", default="year", help="the table's years (%(default)s)")
parser.add_argument("--events", default="count", help="its events (%(default)s)")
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
    table = pd.read_csv(args.table, dtype={args.key: str})

codes, years, exposure = table[args.key], table[args.year], table[args.exposure] / 100_000
areas = sqlgp.Areas.from_polygons(polygons)
under = table[args.events].astype(str).str.extract(r"^<\s*(\d+)$")[0].astype(float)  # as in "<10"
events = pd.to_numeric(table[args.events].mask(under.notna()))
hidden = 1 / exposure, (under - 1).fillna(args.hidden) / exposure
summary = sqlgp.Summary(areas[codes], events / exposure, exposure, bounds=hidden, period=years)
gp = sqlgp.SummaryGP(family="poisson", metric="lonlat").fit(summary)

# A change needs draws of both years together, as their errors are correlated.
labels, first, last = np.unique(codes), years.min(), years.max()
both = np.repeat([first, last], len(labels))
draws = gp.sample(areas[np.tile(labels, 2)], 2000, random_state=0, period=both)
before, after = np.split(draws, 2)
results = pd.DataFrame({"ratio": np.median(after / before, axis=1)}, labels)
results["chance_rose"] = np.mean(after > before, axis=1)
results["forecast"] = gp.predict(areas[labels], period=last + 1)
results["low"], results["high"] = gp.predict_interval(areas[labels], period=last + 1)
results.to_csv("trends.csv", index_label=args.key)
print(gp)
print(f"areas that clearly rose: {np.sum(results.chance_rose > 0.95)} of {len(labels)}")
print(f"forecast for {last + 1}, in the median area: {results.forecast.median():.1f} per 100,000")

figure = plt.figure(figsize=(12, 6.4), layout="constrained")
above, below = figure.subfigures(2)
shown = [first, (first + last) // 2, last, last + 1]
row = sqlgp.plot.maps(gp, shown, above.subplots(1, 4, sharey=True), label="per 100,000")
row[-1].set_title(f"{last + 1}, forecast")
by_size = exposure.groupby(codes).sum().sort_values().index
chosen = {"Smallest": by_size[0], "Median": by_size[len(labels) // 2], "Largest": by_size[-1]}
for ax, (size, label) in zip(below.subplots(1, 3, sharey=True), chosen.items(), strict=True):
    sqlgp.plot.series(gp, label, ax, periods=np.arange(first, last + 2))
    ax.set(title=f"{size} area, {label}", xlabel=args.year, ylabel="per 100,000")
for ax in figure.axes:
    ax.label_outer()
figure.savefig("trends.png")
print("wrote trends.csv and trends.png")
