"""Threshold identity-based encryption over BLS12-381. The mathematics knows indices, never who holds them."""
