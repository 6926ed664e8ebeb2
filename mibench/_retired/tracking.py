"""What earlier releases offered in `mibench.tracking`, and mibench no longer uses."""


def cell_label(varied: dict[str, str]) -> str:
    """What a sweep's cell was called: its own `name=`, or else the overrides that set it apart."""
    if "name" in varied:
        return varied["name"].strip("'\"")
    return " ".join(f"{key}={value}" for key, value in varied.items())
