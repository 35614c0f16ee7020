"""Answering queries on a fitted model: checks, blocks, intervals and draws."""

from sqlgp._scoring.scorer import Scorer

__all__ = ["Scorer"]
