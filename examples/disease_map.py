"""Disease mapping: events and exposure in, smoothed rates with 95% intervals out.

Writes disease_map.csv, with a row for each area, and disease_map.png.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import sqlgp


def simulate() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Districts of very different sizes around one hot spot."""
    rng = np.random.default_rng(0)
    lonlat = rng.uniform((4, 48), (12, 52), size=(300, 2))
    population = np.ceil(rng.lognormal(8, 1, size=300))
    rate = 1e-3 * (1 + 2 * np.exp(-np.sum((lonlat - (9, 50.5)) ** 2, axis=1) / 2))
    return lonlat, rng.poisson(rate * population), population


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="a CSV file with columns lon and lat; else simulate")
parser.add_argument("--events", default="deaths", help="its column of events (%(default)s)")
parser.add_argument("--exposure", default="population", help="and of exposure (%(default)s)")
args = parser.parse_args()
if args.path is None:
    lonlat, events, exposure = simulate()
else:
    table = np.genfromtxt(args.path, delimiter=",", names=True)
    lonlat = np.column_stack([table["lon"], table["lat"]])
    events, exposure = table[args.events], table[args.exposure]

raw = events / exposure
gp = sqlgp.SummaryGP(family="poisson", metric="lonlat").fit(lonlat, raw, count=exposure)
rate, std = gp.predict_groups(return_std=True)  # each area's own effect is included
# The posterior of a rate is log-normal, so its mean and standard deviation give its quantiles.
sigma = np.sqrt(np.log1p((std / rate) ** 2))
low, high = (rate * np.exp(z * sigma - sigma**2 / 2) for z in (-1.96, 1.96))

overall = events.sum() / exposure.sum()
print(gp)
print(f"events: {events.sum():.0f} observed, {rate @ exposure:.0f} after smoothing")
print(f"areas clearly above the overall rate: {np.sum(low > overall)} of {len(rate)}")
results = np.column_stack([lonlat, raw, rate, low, high])
np.savetxt("disease_map.csv", results, "%.8g", ",", header="lon,lat,raw,rate,low,high", comments="")

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
top = 1000 * np.quantile(high, 0.99)
for ax, values, title in zip(axes, (raw, rate), ("Raw rates", "Smoothed rates"), strict=False):
    dots = ax.scatter(*lonlat.T, c=1000 * values, s=min(40, 12_000 / len(raw)), vmin=0, vmax=top)
    ax.set(title=title, xlabel="longitude", ylabel="latitude")
figure.colorbar(dots, ax=axes[:2], extend="max", label="events per 1,000")
rank = rate.argsort().argsort()
axes[2].vlines(rank, 1000 * low, 1000 * high, color="lightsteelblue", label="95% interval")
axes[2].plot(rank, 1000 * raw, ".", color="grey", markersize=2, label="raw")
axes[2].plot(np.sort(1000 * rate), label="smoothed")
axes[2].set(title="Areas in order of rate", xlabel="rank", ylim=(0, 1.5 * top))
axes[2].legend(loc="upper left")
figure.savefig("disease_map.png")
print("wrote disease_map.csv and disease_map.png")
