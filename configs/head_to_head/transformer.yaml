# Next-character prediction on Debian's fortunes.
name: transformer
output: runs/head_to_head
method: search
seeds: [6000, 6001, 6002]
data: {name: text, holdout: 5000}
training: {model: transformer, steps: 2000, batch_size: 32, optimizer: adamw, learning_rate: 0.003, weight_decay: 0.01}
peers: {enabled: true, cooldown: true}
