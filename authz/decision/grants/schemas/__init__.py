"""Part of step 4: whether Electric can give a grant its right rows, by its tables' schemas."""
