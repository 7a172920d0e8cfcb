# Fitted by `torchonset train adaptive` on 250 excerpts, clean and rough, of 507 recordings, at +-50 ms.
version: 1
families:
  bowed: {method: fusion, threshold: 2.42}
  drums: {method: superflux, threshold: 1.06}
  mixture: {method: superflux, threshold: 0.892}
  piano: {method: complex-domain, threshold: 0.681}
  plucked: {method: superflux, threshold: 1.06}
  voice: {method: auditory-flux, threshold: 3.0}
  wind: {method: auditory-fusion, threshold: 3.78}
fallback: {method: complexflux, threshold: 0.25}
confidence: 0.5
