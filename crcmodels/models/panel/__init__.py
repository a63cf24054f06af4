"""What the estimators that average over unit slopes, PCIV and ICRC, share."""
