"""The Solution, its errors and verdict, and its tables, figures and exports."""
