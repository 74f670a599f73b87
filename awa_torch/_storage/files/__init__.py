"""Read other programs' files of weights and settings without running their code."""
