"""The four model classes, which wire the layers together."""
