# @package _global_
# The motor-imagery bands would filter the P300 out.
preprocess:
  band: [1, 24]
