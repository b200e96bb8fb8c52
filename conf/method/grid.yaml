name: grid  # finite volumes, and no network
