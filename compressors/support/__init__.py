"""What several coders share: packing their models, and threads."""
