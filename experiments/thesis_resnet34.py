"""The thesis's ResNet-34 stages."""

from thesis import Backbone, Stage, main

BACKBONE = Backbone(
    "Resnet34Unet",
    localise=Stage(crop=736, batch=16, rate=1.5e-4, epochs=55),
    focal_weight=10,
    classify=Stage(crop=608, batch=16, rate=2e-4, epochs=20),
    class_weights=(0.05, 0.2, 0.8, 0.7, 0.4),
    tune_rate=8e-6,
    tune_epochs=3,
)

if __name__ == "__main__":
    main(BACKBONE)
