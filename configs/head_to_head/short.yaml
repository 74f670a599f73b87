# Stopped long before convergence.
name: short
output: runs/head_to_head
method: race
seeds: [1000, 1001, 1002, 1003, 1004]
data: {name: fashion_mnist, holdout: 5000}
training: {model: mlp, batch_size: 128, steps: 640, learning_rate: 0.05}
peers: {enabled: true, schedule_free_rate: 0.5}
