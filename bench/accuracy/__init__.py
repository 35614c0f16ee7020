"""Accuracy against the published method, cell lookup and GPBoost; see docs/accuracy.md."""
