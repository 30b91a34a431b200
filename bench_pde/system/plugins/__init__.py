"""Adapters and problems as code. Such a piece of code is called a plug-in.

Other folders use four things here:

- `plugin.py` gives a plug-in's hash, and says which of the files that it read have changed.
- `loading.py` loads a plug-in into this process, and `process.py` into a process of its own.
- `sharing.py` lets other machines find a plug-in, and `copies.py` keeps the copies of users' code
  that this needs in the data directory.
- `recorded_files.py` compares the files that a plug-in reads now with those in a record.

The list of the files that a plug-in has read is its footprint. Only this folder handles footprints.
`watching/` records them, and is loaded only for a user's code.
"""
