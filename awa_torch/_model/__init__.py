"""A model's state and batches as tensors: what each is, and how it is mixed, loaded and shared."""
