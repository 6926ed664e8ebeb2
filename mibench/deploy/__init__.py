"""Using what was trained: prediction and ONNX export."""
