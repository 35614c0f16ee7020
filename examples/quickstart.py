"""Rebuild a landscape from the summaries of a coarse grid. Writes quickstart.png."""

import time

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import sqlgp

CELL = 12  # pixels

# Real terrain that ships with matplotlib. Survey a tenth of its pixels, and none in one patch.
with get_sample_data("jacksboro_fault_dem.npz") as sample:
    terrain = sample["elevation"]
height, width = terrain.shape
X = np.indices(terrain.shape).reshape(2, -1).T[:, ::-1] + 0.5  # (x, y) of each pixel's centre
y = terrain.ravel()
gap = np.linalg.norm(X - (300, 250), axis=1) < 40
surveyed = (np.random.default_rng(0).random(len(y)) < 0.1) & ~gap

start = time.perf_counter()
summary = sqlgp.summarize(X[surveyed], y[surveyed], cell_size=CELL)
gp = sqlgp.SummaryGP().fit(summary)  # sees only each cell's mean, variance and count
fitted = time.perf_counter()
mean, std = gp.predict(X, return_std=True)
done = time.perf_counter()

error = np.sqrt(np.mean((mean - y)[~surveyed] ** 2))
print(gp)
print(f"held-out RMSE: {error:.1f} m (the terrain's standard deviation is {y.std():.1f} m)")
print(f"time: {fitted - start:.2f} s to fit, {done - fitted:.2f} s to predict {len(X):,} pixels")
sqlgp.show_config()

cells = np.full((-(-height // CELL), -(-width // CELL)), np.nan)
column, row = (summary.locations // CELL).astype(int).T
cells[row, column] = summary.values
cells = cells.repeat(CELL, axis=0).repeat(CELL, axis=1)[:height, :width]

figure, axes = plt.subplots(1, 3, figsize=(12, 4.5), layout="constrained")
elevation = {"cmap": "gist_earth", "vmin": 0, "vmax": y.max()}
axes[0].imshow(cells, **elevation)
means = axes[1].imshow(mean.reshape(terrain.shape), **elevation)
stds = axes[2].imshow(std.reshape(terrain.shape), cmap="magma")
titles = f"Given: {len(summary)} cell summaries", "Predicted mean", "Uncertainty"
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(means, ax=axes[:2], location="bottom", aspect=60, label="elevation (m)")
figure.colorbar(stds, ax=axes[2], location="bottom", aspect=30, label="standard deviation (m)")
figure.savefig("quickstart.png")
print("wrote quickstart.png")
