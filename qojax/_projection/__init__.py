"""Project the result of a step onto the manifold, as in the paper, and differentiate that."""
