"""A map from keys to values on flash: journal, TNC index, commit, replay and garbage collection."""
