"""Estimates with their covariance, from which every error bar comes."""
