"""The whole job, from a table to its first answers, with the defaults."""
