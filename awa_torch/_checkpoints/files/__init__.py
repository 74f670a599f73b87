"""Read checkpoints without running their code, mix them, and write the result in their form."""
