"""Files and frames in, clean columns out. Nothing here knows of surveys or models."""
