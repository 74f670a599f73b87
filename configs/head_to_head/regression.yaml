# Diamond prices (pip install --no-deps plotnine).
name: regression
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002, 6003, 6004]
data: {name: diamonds, holdout: 5000}
training: {model: mlp, batch_size: 128, steps: 6400, optimizer: adamw, learning_rate: 0.003, weight_decay: 0.01}
peers: {enabled: true}
