name: fashion_mlp
data: {name: fashion_mnist, holdout: 5000}
training: {model: mlp, steps: 6400, batch_size: 128, learning_rate: 0.05}
