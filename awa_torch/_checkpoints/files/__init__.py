"""Open checkpoints in their libraries' layouts, mix them, and write the result in their form."""
