"""The thesis's EfficientNet stages: no focal loss to localise, and SE-ResNeXt-50's other settings."""

from thesis import Backbone, Stage, main

BACKBONE = Backbone(
    "EfficientUnetB0",
    localise=Stage(crop=512, batch=15, rate=1.5e-4, epochs=150),
    focal_weight=0,
    classify=Stage(crop=512, batch=16, rate=2e-4, epochs=20),
    class_weights=(0.1, 0.1, 0.3, 0.3, 0.2),
    tune_rate=1e-5,
    tune_epochs=2,
)

if __name__ == "__main__":
    main(BACKBONE)
