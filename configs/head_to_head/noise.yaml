# Few examples and many wrong labels, so the run overfits.
name: noise
output: runs/head_to_head
method: search
seeds: [4000, 4001, 4002]
data: {name: fashion_mnist, holdout: 5000, train: 10000, label_noise: 0.4}
training: {model: mlp, batch_size: 128, steps: 6400, learning_rate: 0.02}
peers: {enabled: true}
