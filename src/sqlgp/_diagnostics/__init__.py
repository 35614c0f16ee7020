"""The parts of `sqlgp.diagnostics`."""
