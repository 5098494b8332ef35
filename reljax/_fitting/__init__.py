"""Estimating a law from records of failures and survivors, by maximum likelihood."""
