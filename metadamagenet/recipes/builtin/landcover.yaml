# Land cover from sparse labels: a small patch classifier. Its size follows the patches'.
format_version: 1
task: landcover
model: {name: patch-classifier}
data: {batch_size: 128}
augment:
  - {name: VFlip, p: 0.5}
  - {name: Rotate90}
  - {name: Brightness, amount: [0.9, 1.1], p: 0.5}
loss:
  - {name: CrossEntropyLoss, label_smoothing: 0.1}
optimizer: {lr: 3.0e-3, weight_decay: 0.05}
train: {minutes: 5, precision: float32, average: 0.998, validate_every: 2, patience: 20}
