# Roads, or any other one class, in a single image.
format_version: 1
task: roads
model: {name: compact, pretrained_backbone: true, frozen_stages: 1}
data: {batch_size: 8, crop: 160, crops_per_epoch: 4000, class_shares: [0.5, 0.5]}
augment:
  - {name: VFlip, p: 0.5}
  - {name: Rotate90}
  - {name: Brightness, amount: [0.85, 1.15], p: 0.5}
  - {name: RGBShift, amount: [-0.04, 0.04], p: 0.5}
loss:
  - {name: BinaryCrossEntropyLoss}
  - {name: BinaryDiceLoss}
optimizer: {lr: 4.0e-3, weight_decay: 0.02, encoder_lr_factor: 0.5}
train: {minutes: 10, clip_grad_norm: 2, average: 0.99, patience: 8}
