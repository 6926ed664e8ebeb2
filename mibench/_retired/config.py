"""Names that a release offered in `mibench.config`, and that nothing uses."""

WITHIN_SUBJECT = ("subject_dependent", "kfold", "holdout", "cross_session")
