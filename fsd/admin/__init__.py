"""All that is done to a volume from outside its calls: making, exporting, inspecting and repairing it."""
