# The last stage of `learned-full`. It starts from the networks for music merged with `learned`, and that start
# teaches on the recordings: set `init` and `teacher.checkpoint` to it. A longer run overfits them.
version: 1
extends: wide-last
init: learned-full
teacher: {checkpoint: learned-full, share: 0.7, synthetic_share: 0}
data:
  hours: 5.5
synthetic:
  hours: 5
