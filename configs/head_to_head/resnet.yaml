# A sweep of pretrained ResNet-18 on part of Fashion-MNIST.
name: resnet
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002]
data: {name: fashion_mnist, holdout: 1000, train: 6000, test: 3000}
training: {model: pretrained_resnet18, steps: 200, batch_size: 64, optimizer: adamw, weight_decay: 0.01, schedule: linear}
peers: {enabled: true, validations: 4, holdout_sizes: [], rates: [0.001, 0.003, 0.006, 0.01, 0.03]}
