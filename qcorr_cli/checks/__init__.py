"""Packed codes to integer tables of joint level counts."""
