"""The paper's other applications: ensembles and federated aggregation."""
