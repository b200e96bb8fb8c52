"""What a problem's formulas show before anything is solved: scales, speeds, singularities and well-posedness."""
