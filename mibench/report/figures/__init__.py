"""The figures. Each function draws one and returns it as a `Plot`, or raises `Missing`."""
