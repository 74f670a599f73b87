# So few examples that the run overfits a little.
name: mild
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002, 6003, 6004]
data: {name: fashion_mnist, holdout: 5000, train: 2000}
training: {model: mlp, batch_size: 128, steps: 3200, optimizer: adamw, learning_rate: 0.001, weight_decay: 0.01}
peers: {enabled: true}
