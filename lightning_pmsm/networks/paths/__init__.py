"""The network for equations without walls, whose inputs are sums over the axes."""
