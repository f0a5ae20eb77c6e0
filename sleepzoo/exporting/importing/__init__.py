"""Turning a third-party ONNX network into a bundle, without torch."""
