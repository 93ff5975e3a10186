"""Every figure, drawn with matplotlib for TensorBoard, notebooks and the report."""
