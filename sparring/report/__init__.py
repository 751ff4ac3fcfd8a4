"""The report: the evidence for a run's answer, as one HTML file that opens offline."""
