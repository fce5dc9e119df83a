"""`optimize` against the solvers of SimOpt (Eckman, Henderson and Shashaani, 2023), on SimOpt's own problems."""
