"""The thesis's SENet-154 stages."""

from thesis import Backbone, Stage, main

BACKBONE = Backbone(
    "SeNet154Unet",
    localise=Stage(crop=480, batch=14, rate=1.5e-4, epochs=30),
    focal_weight=14,
    classify=Stage(crop=512, batch=8, rate=1e-4, epochs=16),
    class_weights=(0.1, 0.1, 0.6, 0.3, 0.2),
    tune_rate=8e-6,
    tune_epochs=2,
)

if __name__ == "__main__":
    main(BACKBONE)
