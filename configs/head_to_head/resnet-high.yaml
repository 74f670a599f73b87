# Pretrained ResNet-18 on part of Fashion-MNIST, at too high a rate, which decays to 0.
name: resnet-high
output: runs/head_to_head
method: search
seeds: [4000, 4001, 4002]
data: {name: fashion_mnist, holdout: 1000, train: 6000, test: 3000}
training: {model: pretrained_resnet18, steps: 200, batch_size: 64, optimizer: adamw, learning_rate: 0.03, weight_decay: 0.01, schedule: linear}
peers: {enabled: true, validations: 4, brief: true}
