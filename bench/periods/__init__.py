"""Tables by period: deviance and coverage, time beside the peers, scale, and scoring."""
