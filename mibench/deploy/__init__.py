"""Using what was trained: prediction, ONNX export and a scikit-learn estimator."""
