from plot_support import figures, rendering  # noqa: F401
