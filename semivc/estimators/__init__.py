"""The default procedures: penalised splines, the kernel and the single index."""
