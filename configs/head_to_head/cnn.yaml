# A BatchNorm CNN with AdamW.
name: cnn
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002]
data: {name: fashion_mnist, holdout: 5000}
training: {model: cnn, steps: 3200, batch_size: 64, optimizer: adamw, learning_rate: 0.003, weight_decay: 0.05}
peers: {enabled: true}
