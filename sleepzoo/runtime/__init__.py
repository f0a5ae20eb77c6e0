"""Staging, evaluation and export with ONNX Runtime. Nothing here needs torch or a plugin."""
