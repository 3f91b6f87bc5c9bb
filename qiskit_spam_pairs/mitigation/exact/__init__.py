"""The exact method, on vectors of length 2^n."""
