"""Events: their classes, their times, and the parts of a file that they fall in."""
