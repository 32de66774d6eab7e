"""The probe as a matrix product state: contraction and noise."""
