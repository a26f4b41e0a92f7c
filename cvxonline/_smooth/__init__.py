"""The smooth part g: per-atom rules, the gradient built from them, and curvature bounds."""
