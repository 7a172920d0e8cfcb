# The choices of Zhu et al. (2014). The paper gives no thresholds, so each method keeps its own.
version: 1
families:
  drums: {method: ica}
  piano: {method: spectral-flux}
  wind: {method: spectral-flux}
  bowed: {method: correlation}
fallback: {method: spectral-flux}
confidence: 0.5
