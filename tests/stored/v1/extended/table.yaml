# A table with a network and a gap.
version: 1
families:
  oud: {method: learned, threshold: 0.6, min_gap: 0.12}
fallback: {method: superflux}
confidence: 0.5
