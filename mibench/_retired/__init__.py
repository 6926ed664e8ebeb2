"""Functions that a release offered and mibench no longer uses. `moved.json` leads to them."""
