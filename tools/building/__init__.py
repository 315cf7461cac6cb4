"""mkfs and train: from a tree to models and an image."""
