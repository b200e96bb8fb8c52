"""The solution network, the potential network and their derivatives (torch)."""
