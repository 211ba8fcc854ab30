"""The thesis's EfficientNet stages: no focal loss to localise, and SE-ResNeXt-50's other settings."""

from dataclasses import replace

import thesis_seresnext50
from thesis import main

BACKBONE = replace(thesis_seresnext50.BACKBONE, unet="EfficientUnetB0", focal_weight=0)

if __name__ == "__main__":
    main(BACKBONE)
