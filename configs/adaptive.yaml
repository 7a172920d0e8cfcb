# Fitted by `torchonset train adaptive` on 507 recordings, at +-50 ms.
version: 1
families:
  bowed: {method: fusion, threshold: 2.64}
  drums: {method: superflux, threshold: 0.75}
  mixture: {method: superflux, threshold: 0.892}
  piano: {method: complex-domain, threshold: 0.405}
  plucked: {method: complex-domain, threshold: 0.963}
  voice: {method: auditory-flux, threshold: 4.24}
  wind: {method: fusion, threshold: 2.88}
fallback: {method: complexflux, threshold: 0.21}
confidence: 0.5
