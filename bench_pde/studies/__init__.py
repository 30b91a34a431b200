"""Optional experiments beside a suite's errors and ranks, with one folder for each.

The rest of the package never imports these folders. It finds them through `study_list.py`.
"""
