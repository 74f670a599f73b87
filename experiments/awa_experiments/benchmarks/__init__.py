"""Costs, as ratios within one run: python -m awa_experiments.benchmarks"""
