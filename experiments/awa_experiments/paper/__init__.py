"""Check the claims of the paper by computation: python -m awa_experiments.paper"""
