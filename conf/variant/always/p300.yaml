# @package _global_
# The motor-imagery bands would filter the P300 out, and a late window would miss it.
preprocess:
  band: [1, 24]
  tmin: 0.0
