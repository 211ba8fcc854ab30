# A short second stage for a `damage` run. Set start_from to it.
format_version: 1
extends: damage
seed: 1
optimizer: {lr: 1.2e-3}
schedule: {warmup: 0.02, hold: 0.1}
train: {minutes: 35, validate_every: 100}
