"""Computing outputs from a solution, and what is made of them: their errors, studies and calibrations."""
