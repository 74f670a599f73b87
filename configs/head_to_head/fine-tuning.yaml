# Pretrained MiniLM on film reviews, with the Trainer's default optimizer, rate and schedule.
name: fine-tuning
output: runs/head_to_head
method: race
seeds: [1000, 1001, 1002]
data: {name: reviews, holdout: 1000}
training: {model: minilm, steps: 600, batch_size: 32, optimizer: adamw, learning_rate: 0.00005, schedule: linear, clip_norm: 1, bf16: true}
peers: {enabled: true, holdout_sizes: []}
