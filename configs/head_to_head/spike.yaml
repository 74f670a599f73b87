# A burst of high learning rate wrecks the model late in the run.
name: spike
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002, 6003, 6004]
data: {name: fashion_mnist, holdout: 5000}
training: {model: mlp, batch_size: 128, steps: 6400, learning_rate: 0.05, schedule: spike}
peers: {enabled: true}
