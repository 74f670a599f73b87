# Few examples and many wrong labels, so the run overfits.
name: noise
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002, 6003, 6004]
data: {name: fashion_mnist, holdout: 5000, train: 10000, label_noise: 0.4}
training: {model: mlp, batch_size: 128, steps: 6400, learning_rate: 0.02}
peers: {enabled: true}
