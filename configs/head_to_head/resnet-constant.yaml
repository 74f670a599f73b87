# Pretrained ResNet-18 on part of Fashion-MNIST, at a constant rate.
name: resnet-constant
output: runs/head_to_head
method: search
seeds: [2000, 2001]
data: {name: fashion_mnist, holdout: 1000, train: 6000, test: 3000}
training: {model: pretrained_resnet18, steps: 200, batch_size: 64, optimizer: adamw, learning_rate: 0.001, weight_decay: 0.01, schedule: constant}
peers: {enabled: true, validations: 4}
