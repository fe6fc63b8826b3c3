"""The commands' parsing, help and printing. What they do is in `experiments/`.

A command is a config in `conf/`, a module here that calls its task and prints the result, and a
function in `main.py` that joins the two. `main.py` names those modules in text, and it and all
that it imports stay clear of PyTorch and Matplotlib, so that `--help` answers at once.
"""
