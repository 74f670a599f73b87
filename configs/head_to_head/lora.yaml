# LoRA on pretrained DistilGPT2, on Debian's fortunes, at its tuned rate, which decays to 0.
name: lora
output: runs/head_to_head
method: search
seeds: [4000, 4001, 4002]
data: {name: passages, holdout: 40, test: 128}
training: {model: distilgpt2_lora, steps: 96, batch_size: 4, optimizer: adamw, learning_rate: 0.006, schedule: linear, clip_norm: 1}
peers: {enabled: true, validations: 4, brief: true}
