# The theorem's setting: a linear model, one pass, scores from the training stream.
name: fashion_logistic
data: {name: fashion_mnist, holdout: 0}
training: {model: linear, steps: null, batch_size: 32, learning_rate: 0.02, momentum: 0.0}
