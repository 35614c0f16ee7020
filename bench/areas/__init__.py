"""Irregular areas: python -m bench.areas"""
