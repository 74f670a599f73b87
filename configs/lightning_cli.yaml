# python -m awa_experiments.lightning_cli fit --config configs/lightning_cli.yaml
seed_everything: 0
trainer:
  max_epochs: 10
  devices: 1
  callbacks:
    - class_path: awa_lightning.AdaptiveWeightedAveraging
      init_args:
        loss_fn: awa_torch.losses.zero_one
        method: race
        compare:
          - greedy_soup
          - class_path: awa_torch.methods.EMA
            init_args: {decay: 0.99}
        curves_every_n_steps: 100
