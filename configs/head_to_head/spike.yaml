# A burst of high learning rate wrecks the model late in the run.
name: spike
output: runs/head_to_head
method: race
seeds: [1000, 1001, 1002, 1003, 1004]
data: {name: fashion_mnist, holdout: 5000}
training: {model: mlp, batch_size: 128, steps: 6400, learning_rate: 0.05, schedule: spike}
peers: {enabled: true, schedule_free_rate: 0.05}
