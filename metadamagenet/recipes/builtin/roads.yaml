# Roads, or any other one class, in a single image.
format_version: 1
task: roads
# No stage is frozen: thin roads need the finest ones to learn.
model: {name: compact, pretrained_backbone: true, drop_path: 0.1}
data: {batch_size: 12, crop: 128, crops_per_epoch: 7200, class_shares: [0.2, 0.8]}
augment:
  - {name: VFlip, p: 0.5}
  - {name: Rotate90}
  - {name: Brightness, amount: [0.85, 1.15], p: 0.5}
  - {name: RGBShift, amount: [-0.04, 0.04], p: 0.5}
loss:
  - {name: BinaryCrossEntropyLoss}
  - {name: BinaryDiceLoss}
optimizer: {name: muon, lr: 4.0e-3, weight_decay: 0.1}
train: {minutes: 10, clip_grad_norm: 2, average: 0.995, mixup: 0.5, augment_until: 0.8, patience: 8}
inference: {min_area: 300} # stray pieces are mostly drives and car parks
