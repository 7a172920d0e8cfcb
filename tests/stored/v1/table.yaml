version: 1
families:
  oud: {method: hfc, threshold: 0.5}
  ney: {method: pitch-yin, threshold: null}
fallback: {method: superflux, threshold: 1.0}
confidence: 0.5
