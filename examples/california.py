"""The paper's job: predict California's census blocks from the summaries of 0.4 degree cells."""

import argparse

import numpy as np

import sqlgp

OUTPUTS = "MedInc", "HouseAge", "AveRooms", "AveBedrms", "Population", "AveOccup", "MedValue"


def load(path: str | None) -> dict[str, np.ndarray]:
    """The table's columns by name."""
    if path is not None:
        table = np.genfromtxt(path, delimiter=",", names=True)
        return {name: table[name] for name in table.dtype.names}
    from sklearn.datasets import fetch_california_housing

    data = fetch_california_housing()
    return dict(zip(data.feature_names, data.data.T, strict=True), MedValue=data.target)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "path", nargs="?", help="a CSV file; by default scikit-learn downloads the data"
)
columns = load(parser.parse_args().path)
X = np.column_stack([columns["Latitude"], columns["Longitude"]])
train, test = np.split(np.random.default_rng(0).permutation(len(X)), [10_000])

print("output      RMSE / std")
for name in OUTPUTS:
    y = columns[name]
    summary = sqlgp.summarize(X[train], y[train], cell_size=0.4, origin=(32.54, -124.35))
    gp = sqlgp.SummaryGP(kernel="gaussian", method="sql").fit(summary)
    error = np.sqrt(np.mean((gp.predict(X[test]) - y[test]) ** 2))
    print(f"{name:<12}{error / y[test].std():.3f}")
