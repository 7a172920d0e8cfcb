# Fitted by `torchonset train adaptive` on 319 recordings, at +-50 ms.
version: 1
families:
  piano: {method: complex-domain, threshold: 0.743}
  plucked: {method: complex-domain, threshold: 1.05}
  bowed: {method: superflux, threshold: 0.892}
  wind: {method: fusion, threshold: 2.64}
  drums: {method: complexflux, threshold: 0.25}
  voice: {method: auditory-flux, threshold: 4.62}
  mixture: {method: superflux, threshold: 0.818}
fallback: {method: superflux, threshold: 0.973}
confidence: 0.5
