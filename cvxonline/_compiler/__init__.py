"""Split the terms, choose each prox, and produce a plan that can explain itself."""
