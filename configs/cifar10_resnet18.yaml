# About 40 epochs; meant for a GPU. It has run only on small generated files.
name: cifar10_resnet18
seeds: [0, 1, 2]
threads: null
data: {name: cifar10, holdout: 5000}
training:
  model: resnet18
  steps: 14000
  batch_size: 128
  learning_rate: 0.1
  weight_decay: 0.0005
  schedule: cosine
  augment: true
