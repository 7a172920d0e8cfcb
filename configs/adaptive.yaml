version: 1
confidence: 0.0
fallback: {method: superflux}
families:
  piano: {method: spectral-flux, threshold: 0.6}
