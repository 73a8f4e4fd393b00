"""Which models are returned? The ensemble, the minimal model, the front and their final fits."""
