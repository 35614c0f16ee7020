"""What every part needs to run: threads, progress, limits, warnings and atomic writes."""
