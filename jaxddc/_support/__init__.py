"""Tools that know nothing of economics: errors, pytrees, traced programs, LAPACK guards."""
