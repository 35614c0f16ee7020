"""The experiments of Shikuri (2025), run with ``method="sql"``. See docs/paper.md."""
