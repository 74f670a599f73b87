"""Finish a run of transformers' Trainer with the best average of its weights.

It trains a tiny vision transformer on scikit-learn's digits, so that nothing is downloaded.
"""

import torch
from sklearn.datasets import load_digits
from transformers import Trainer, TrainingArguments, ViTConfig, ViTForImageClassification, set_seed

from awa_transformers import AdaptiveWeightedAveraging

set_seed(0)
digits = load_digits()
rows = [
    {"pixel_values": torch.tensor(image / 16).float()[None], "labels": int(label)}
    for image, label in zip(digits.images, digits.target, strict=True)
]
config = ViTConfig(
    image_size=8,
    patch_size=4,
    num_channels=1,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=1,
    num_attention_heads=2,
    num_labels=10,
)
arguments = TrainingArguments(
    "out",
    num_train_epochs=4,
    learning_rate=0.01,
    lr_scheduler_type="constant",
    per_device_train_batch_size=32,
    per_device_eval_batch_size=50,
)

model, callback = ViTForImageClassification(config), AdaptiveWeightedAveraging()
trainer = Trainer(model, arguments, train_dataset=rows[:1400], eval_dataset=rows[1400:], callbacks=[callback])
trainer.train()

# The model now holds the result, which is also saved as a folder that from_pretrained reads.
result = callback.result
restored = ViTForImageClassification.from_pretrained(result.checkpoint_path)
