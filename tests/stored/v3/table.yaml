# Fitted by `torchonset train adaptive` on 18 recordings, at +-50 ms.
version: 1
families:
  ney: {method: hfc, threshold: 1.04}
  oud: {method: superflux, threshold: 0.188}
fallback: {method: superflux, threshold: 0.188}
confidence: 0.5
