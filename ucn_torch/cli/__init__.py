"""The commands, and what they share.

A command's config lists `command` first in its defaults and sets `output_dir`, as `conf/run.yaml`
does. Its `main(argv=None)` returns `entry.run_command(task, config_name, argv)`, an exit code.
"""
