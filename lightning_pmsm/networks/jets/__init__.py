"""Derivatives of networks by the chain rule written out, which is much faster than nested autograd."""
