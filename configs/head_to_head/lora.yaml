# A sweep of LoRA on pretrained DistilGPT2, on Debian's fortunes.
name: lora
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002]
data: {name: passages, holdout: 40, test: 128}
training: {model: distilgpt2_lora, steps: 96, batch_size: 4, optimizer: adamw, schedule: linear, clip_norm: 1}
peers: {enabled: true, validations: 4, rates: [0.002, 0.004, 0.006, 0.01, 0.02]}
