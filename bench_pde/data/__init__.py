"""Cases, whose kappa is evaluated in `cases.py`, and the sources that give jobs their data."""
