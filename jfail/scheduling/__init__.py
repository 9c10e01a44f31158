"""Host-side NumPy: turns a topology into a program. `jfail.scheduling.api` is the way in."""
