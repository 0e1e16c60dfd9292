"""The noiseless bbob functions of the COCO platform."""
