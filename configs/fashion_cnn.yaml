name: fashion_cnn
data: {name: fashion_mnist, holdout: 5000}
training: {model: cnn, steps: 3200, batch_size: 64, optimizer: adamw, learning_rate: 0.003, weight_decay: 0.05}
