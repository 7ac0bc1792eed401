"""Probabilistic sizing: the PV with the least mean loss that keeps within the limits.

  minimise    the mean over the samples of the loss in kW
  subject to  voltage band, branch loading, voltage THD and IEC 61727's current limits
              all holding in at least `confidence_pct` of the samples

All candidate sizes are evaluated on the same random samples. Source: Hengsritawat 2011, section
5.4.
"""
