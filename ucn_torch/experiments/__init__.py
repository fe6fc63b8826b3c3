"""What the commands do. None of it is public.

Each folder is one command, whose `task.py` takes a `Command` and returns what there is to print.
The modules beside them are what the commands share.
"""
