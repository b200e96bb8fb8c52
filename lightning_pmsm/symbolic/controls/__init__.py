"""The maximum of a formula over controls, as a formula in which they no longer stand."""
