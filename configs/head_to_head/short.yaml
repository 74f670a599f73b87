# Stopped long before convergence.
name: short
output: runs/head_to_head
method: search
seeds: [4000, 4001, 4002]
data: {name: fashion_mnist, holdout: 5000}
training: {model: mlp, batch_size: 128, steps: 640, learning_rate: 0.05}
peers: {enabled: true}
