"""The torch side of a model. Plugins import these names from `sleepzoo.nn`."""
