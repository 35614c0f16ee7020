"""Speed beside other Gaussian process libraries; see docs/performance.md."""
